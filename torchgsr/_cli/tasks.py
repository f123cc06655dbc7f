"""What each command does to one page."""

import logging
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from textwrap import indent
from typing import Any

import click
import numpy as np
import torch
import torch.nn.functional as F
from tqdm import tqdm

from .. import deblur, denoise, remove_pattern
from .._api.deblock import deblock_batch
from .._api.deblur import deblur_batch
from .._api.inpaint import inpaint_images
from .._core.context import Options
from .._deblur.blind import BlindDeblurring
from .._explain.report import Report
from .._files.page import Page
from .._inputs.images import Batch, as_batch
from .._inputs.jpeg import as_coding
from .._inputs.printable import printable
from .._inputs.warning import warn
from .._noise.model import NoiseModel
from .._recording.record import Call, Record
from .._recording.recorder import recording
from .._settings import Settings
from ..ops._patches import box_sum
from .kernels import Kernel, KernelFiles, write_kernel
from .masks import find_masks, read_masks
from .messages import say

Sigma = float | NoiseModel | None


@dataclass(frozen=True)
class Request:
    source: Path
    name: Path  # Relative to the input folder.
    settings: Settings
    device: torch.device
    page: int = 0
    channel: tuple[int, int] = 0, 1  # Which of the file's channels that page shows, of how many.
    history: str = ""  # The line that the output records.
    explains: bool = False

    @property
    def keywords(self) -> dict[str, Any]:
        """For any public function."""
        return {"preset": self.settings, "progress": sys.stderr.isatty()}

    def tell(self, text: str) -> None:
        """Once for each file."""
        if self.page == 0:
            say(f"{self.source}: {text}")

    @contextmanager
    def telling(self, *topics: str) -> Iterator[None]:
        """Passes on what the library logs of the noise, a kernel or a pattern."""
        names = topics or ("noise", "kernel", "pattern")
        logs, tell = [logging.getLogger(f"torchgsr.{name}") for name in names], cache(self.tell)
        handler, levels = logging.Handler(), [log.level for log in logs]
        handler.emit = lambda record: tell(record.getMessage())  # type: ignore[method-assign]
        for log in logs:
            log.addHandler(handler)
            log.setLevel(logging.DEBUG)
        try:
            yield
        finally:
            for log, level in zip(logs, levels, strict=True):
                log.removeHandler(handler)
                log.setLevel(level)

    @contextmanager
    def explaining(self, page: int | None = None) -> Iterator[None]:
        """Under `--explain`, prints the report on the work that is done inside."""
        if not self.explains:
            yield
            return
        with recording(record := Record(is_of_one_call=False, holds_pass_inputs=False)):
            yield
        record.call = record.call or Call(str(click.get_current_context().command.name), None, None)
        which = "" if page is None else f", page {page + 1}"
        tqdm.write(f"{printable(str(self.source))}{which}:\n{indent(str(Report(record)), '  ')}")

    def restored(
        self, function: Callable[..., Any], page: Page, *arguments: Any, **keywords: Any
    ) -> np.ndarray:
        """What a public function makes of the page, with what it logs passed on."""
        pixels, axis = known_pixels(page), -1 if page.pixels.ndim == 3 else None
        keywords |= self.keywords | {"channel_axis": axis, "device": self.device}
        with self.telling():
            return np.asarray(function(pixels, *arguments, **keywords))

    def batch(self, pixels: np.ndarray) -> Batch:
        """On the device, to be given back as an array."""
        return as_batch(pixels, check_layout=False).to(self.device)


PageFunction = Callable[[Page, Request], np.ndarray]


def known_pixels(page: Page) -> np.ndarray:
    """Masked where the file has no data. The pixels may be a stack of planes, `(D, H, W, C)`."""
    pixels, value = np.asarray(page.pixels), page.metadata.get("no_data", math.nan)
    with np.errstate(over="ignore"):
        missing = np.isnan(pixels) | (pixels == value)
    if page.metadata.get("is_masked_by_zeros"):
        missing |= _areas_of(pixels == 0)
    return np.ma.MaskedArray(pixels, missing) if missing.any() else pixels


def _areas_of(marks: np.ndarray) -> np.ndarray:
    """Those that lie in a marked square of 3×3. A single zero is a value like any other."""
    stack = marks if marks.ndim == 4 else np.atleast_3d(marks)[None]
    planes = torch.from_numpy(stack).movedim(3, 1)
    inner = box_sum(F.pad(planes.byte(), (1, 1, 1, 1)), 3, 3) == 9
    areas = box_sum(F.pad(inner.byte(), (1, 1, 1, 1)), 3, 3) > 0
    return areas.movedim(1, 3).reshape(marks.shape).numpy()


def denoising(sigma: Sigma, hot_pixels: bool) -> PageFunction:
    def run(page: Page, request: Request) -> np.ndarray:
        return request.restored(denoise, page, sigma, hot_pixels=hot_pixels)

    return run


def inpainting(marks: Path, white_is_kept: bool, sigma: Sigma) -> PageFunction:
    mask_for, read = find_masks(marks), lru_cache(maxsize=1)(read_masks)

    def run(page: Page, request: Request) -> np.ndarray:
        path = mask_for(request.name)
        masks = read(path, white_is_kept)
        if 1 < len(masks) <= request.page:
            raise ValueError(f"{path} must have one page, or one for each page of the image")
        mask = masks[request.page % len(masks)]
        if mask.shape != page.pixels.shape[:2]:
            sizes = (f"{width}×{height}" for height, width in (mask.shape, page.pixels.shape[:2]))
            raise ValueError(f"{path} is {next(sizes)} pixels, but the image is {next(sizes)}")
        if not mask.any():
            raise ValueError(f"{path} keeps nothing; --mask keeps white, and --holes keeps black")
        if request.page == 0 and all(one.all() for one in masks):
            warn(f"{path} marks nothing to fill; --mask keeps white, and --holes keeps black")
        if page.metadata.get("origin") == "bottom" and path.suffix.lower() not in (".fits", ".npy"):
            warn(
                f"the first row of {path} masks the FITS's first, which viewers show at the bottom"
            )
        pixels = known_pixels(page)
        filled = inpaint_images(request.batch(pixels), mask, sigma, Options(**request.keywords))
        stays = np.ma.getmaskarray(pixels) & mask.reshape(mask.shape + (1,) * (pixels.ndim - 2))
        return np.where(stays, page.pixels, filled)

    return run


def deblurring(kernel: Kernel, sigma: Sigma) -> PageFunction:
    def run(page: Page, request: Request) -> np.ndarray:
        if {kernel.origin, page.metadata.get("origin")} == {"top", "bottom"}:
            warn(
                f"the first row of {kernel.name} goes with the image's first, though viewers show "
                "that of a FITS at the bottom"
            )
        weights = kernel.of_channel(*request.channel, page.channels)
        return request.restored(deblur, page, weights, sigma)

    return run


def blind_deblurring(sigma: Sigma, saved: KernelFiles | None) -> PageFunction:
    def run(page: Page, request: Request) -> np.ndarray:
        output, found = saved and saved.output_for(request.name, request.page), list[torch.Tensor]()
        batch, options = request.batch(known_pixels(page)), Options(**request.keywords)
        with request.telling():
            result = deblur_batch(batch, BlindDeblurring("auto", found.append), sigma, options)
        if output:
            write_kernel(output, found[0].cpu().numpy(), page.metadata.get("origin"))
        return np.asarray(result)

    return run


def pattern_removal(kind: str | None) -> PageFunction:
    def run(page: Page, request: Request) -> np.ndarray:
        return request.restored(remove_pattern, page, kind)

    return run


def deblocking(page: Page, request: Request) -> np.ndarray:
    coding = as_coding(page.metadata.get("coding"))
    batch, options = request.batch(page.pixels), Options(**request.keywords)
    return np.asarray(deblock_batch(batch, coding, options))
