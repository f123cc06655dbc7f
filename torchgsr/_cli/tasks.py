"""What each command does to one page."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from .._api.deblock import deblock_batch
from .._api.denoise import denoise_batch
from .._api.estimate import model_of
from .._api.inpaint import inpaint_images
from .._api.inverse_problem import as_inverse_problem
from .._api.restore import noise_of, solve
from .._api.running import Options
from .._files.page import Page
from .._files.reading import read_pages
from .._inputs.images import Batch, as_batch
from .._inputs.jpeg import as_coding
from .._inputs.warning import warn
from .._noise.model import UNSURE, NoiseModel
from .._settings import Settings
from ..operators import Blur
from ..ops._convolution import gaussian_profile
from ..ops._patches import box_sum
from .masks import find_masks, read_masks
from .messages import say


@dataclass(frozen=True)
class Request:
    source: Path
    name: Path  # Relative to the input folder.
    settings: Settings
    device: torch.device
    page: int = 0

    @property
    def options(self) -> Options:
        return Options.checked(self.settings, "auto", sys.stderr.isatty(), None)

    def tell(self, text: str) -> None:
        """Once for each file."""
        if self.page == 0:
            say(f"{self.source}: {text}")

    def report(self, model: NoiseModel) -> None:
        self.tell(f"found {model}")
        if model.confidence < UNSURE:
            warn(
                "it is hard to tell noise from texture here, so it is filtered gently; "
                "pass --sigma, or change --strength"
            )

    def batch(self, pixels: NDArray[Any]) -> Batch:
        """On the device, to be given back as an array."""
        return as_batch(pixels, check_layout=False).to(self.device)


Task = Callable[[Page, Request], NDArray[Any]]


def known_pixels(page: Page) -> NDArray[Any]:
    """Masked where the file has no data. The pixels may be a stack of planes, `(D, H, W, C)`."""
    pixels, value = page.pixels, page.metadata.get("no_data", math.nan)
    with np.errstate(over="ignore"):
        missing = np.isnan(pixels) | (pixels == value)
    if page.metadata.get("is_masked_by_zeros"):
        missing |= _areas_of(pixels == 0)
    return np.ma.MaskedArray(pixels, missing) if missing.any() else pixels


def _areas_of(marks: NDArray[Any]) -> NDArray[Any]:
    """Those that lie in a marked square of 3×3. A single zero is a value like any other."""
    planes = torch.from_numpy(marks if marks.ndim == 4 else np.atleast_3d(marks)[None]).movedim(
        3, 1
    )
    inner = box_sum(F.pad(planes.byte(), (1, 1, 1, 1)), 3, 3) == 9
    areas = box_sum(F.pad(inner.byte(), (1, 1, 1, 1)), 3, 3) > 0
    return areas.movedim(1, 3).reshape(marks.shape).numpy()


def denoising(sigma: float | None, hot_pixels: bool) -> Task:
    def run(page: Page, request: Request) -> NDArray[Any]:
        batch = request.batch(known_pixels(page))
        noise: Any = sigma
        if sigma is None:
            noise = model_of(batch, hot_pixels)
            request.report(noise)
        return np.asarray(denoise_batch(batch, noise, request.options, hot_pixels))

    return run


def inpainting(marks: Path, white_is_kept: bool, sigma: float) -> Task:
    mask_for, read = find_masks(marks), lru_cache(maxsize=1)(read_masks)

    def run(page: Page, request: Request) -> NDArray[Any]:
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
        filled = inpaint_images(request.batch(pixels), mask, sigma, request.options)
        stays = np.ma.getmaskarray(pixels) & mask.reshape(mask.shape + (1,) * (pixels.ndim - 2))
        return np.where(stays, page.pixels, filled)

    return run


def _kernel(blur: Path | float) -> Tensor:
    if not isinstance(blur, Path):
        line = gaussian_profile(blur, 2 * math.ceil(4 * blur) + 1)
        return torch.outer(line, line)
    kernel = as_batch(read_pages(blur)[0].pixels, check_layout=False).pixels[0, :, 0].mean(0)
    if not 0 < kernel.sum() < math.inf:
        raise ValueError(f"the kernel {blur} must be finite and have a positive sum")
    return kernel / kernel.sum()


def deblurring(blur: Path | float, sigma: float | None) -> Task:
    operator = Blur(_kernel(blur))

    def run(page: Page, request: Request) -> NDArray[Any]:
        plain = replace(page, metadata=page.metadata | {"is_masked_by_zeros": False})
        batch = request.batch(known_pixels(plain))
        if batch.observed is not None:
            raise ValueError("it has no-data pixels, which would be smeared; inpaint them first")
        # An array, unlike a tensor, is filtered in float32 whatever its own depth.
        is_local = request.device.type == "cpu" and batch.pixels.dtype == torch.float64
        problem = as_inverse_problem(page.pixels if is_local else batch.pixels[:, :, 0], operator)
        noise = noise_of(sigma, problem)
        if sigma is None:
            kind = "photon noise" if noise.photons else "noise"
            request.tell(f"found {kind} that calls for a sigma of {float(noise.sigma):.3g}")
        x = solve(problem, noise, request.options)
        return np.asarray(batch.give_back(x[:, :, None]) if isinstance(x, Tensor) else x)

    return run


def deblocking(page: Page, request: Request) -> NDArray[Any]:
    coding = as_coding(page.metadata.get("coding"))
    return np.asarray(deblock_batch(request.batch(page.pixels), coding, request.options))
