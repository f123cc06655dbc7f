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
from numpy.typing import NDArray
from torch import Tensor

from .._api.denoise import denoise_batch
from .._api.estimate import model_of
from .._api.inpaint import inpaint_images
from .._api.inverse_problem import as_inverse_problem
from .._api.measurement_noise import measurement_level
from .._api.restore import restore
from .._api.running import Options
from .._files.page import Page
from .._files.reading import read_pages
from .._inputs.images import Batch, as_batch
from .._inputs.warning import warn
from ..operators import Blur
from ..ops._convolution import gaussian_profile
from .masks import find_masks, read_masks
from .messages import say


@dataclass(frozen=True)
class Request:
    source: Path
    name: Path  # Relative to the input folder.
    preset: str
    device: torch.device
    page: int = 0

    @property
    def options(self) -> Options:
        return Options.checked(self.preset, "auto", sys.stderr.isatty(), None)

    def tell(self, text: str) -> None:
        """Once for each file."""
        if self.page == 0:
            say(f"{self.source}: {text}")

    def batch(self, pixels: NDArray[Any], content: str = "image") -> Batch:
        """On the device, to be given back as an array."""
        batch = as_batch(pixels, content, check_layout=False)
        is_too_wide = self.device.type == "mps" and batch.pixels.dtype == torch.float64
        return replace(
            batch,
            pixels=(batch.pixels.float() if is_too_wide else batch.pixels).to(self.device),
            observed=None if batch.observed is None else batch.observed.to(self.device),
            give_back=lambda result: np.asarray(batch.give_back(result.cpu())),
        )


Task = Callable[[Page, Request], NDArray[Any]]


def known_pixels(page: Page) -> NDArray[Any]:
    """Masked where the file says that it has no data."""
    value = page.metadata.get("no_data")
    if value is None:
        return page.pixels
    with np.errstate(over="ignore"):
        return np.ma.MaskedArray(
            page.pixels, np.isnan(page.pixels) if math.isnan(value) else page.pixels == value
        )


def denoising(sigma: float | None, hot_pixels: bool) -> Task:
    def run(page: Page, request: Request) -> NDArray[Any]:
        batch = request.batch(known_pixels(page))
        noise = model_of(batch) if sigma is None else sigma
        if sigma is None:
            request.tell(f"found {noise}")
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
        batch = request.batch(known_pixels(page))
        if batch.observed is not None:
            raise ValueError("it has no-data pixels, which would be smeared; inpaint them first")
        # An array, unlike a tensor, is filtered in float32 whatever its own depth.
        is_local = request.device.type == "cpu" and batch.pixels.dtype == torch.float64
        y, level = page.pixels if is_local else batch.pixels[:, :, 0], sigma
        if level is None:
            level = float(measurement_level(None, as_inverse_problem(y, operator), operator))
            request.tell(f"found noise that calls for a sigma of {level:.3g}")
        x = restore(y, operator, level, preset=request.preset, progress=request.options.progress)
        return np.asarray(batch.give_back(x[:, :, None]) if isinstance(x, Tensor) else x)

    return run
