"""What each command does to one page."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._api.denoise import denoise
from .._api.estimate import estimate_noise
from .._api.inpaint import inpaint
from .._api.inverse_problem import as_inverse_problem
from .._api.measurement_noise import measurement_level
from .._api.restore import restore
from .._files.reading import read_pages
from .._inputs.images import as_batch
from ..operators import Blur
from ..ops._convolution import gaussian_profile
from .masks import find_masks, read_masks


@dataclass(frozen=True)
class Request:
    name: Path
    page: int
    preset: str
    data_range: float
    progress: bool
    tell: Callable[[str], None]  # Says a line about the file.

    @property
    def options(self) -> dict[str, Any]:
        return {"preset": self.preset, "progress": self.progress}


Task = Callable[[Tensor, Request], Tensor]  # From and to (1, C, H, W) floats.


def denoising(sigma: float | None, hot_pixels: bool) -> Task:
    def run(image: Tensor, request: Request) -> Tensor:
        noise = estimate_noise(image) if sigma is None else sigma
        if sigma is None and request.page == 0:
            request.tell(f"found {noise}")
        options = request.options | {"data_range": request.data_range, "hot_pixels": hot_pixels}
        return denoise(image, noise, **options)

    return run


def inpainting(marks: Path, white_is_kept: bool, sigma: float) -> Task:
    mask_for, read = find_masks(marks), lru_cache(maxsize=1)(read_masks)

    def run(image: Tensor, request: Request) -> Tensor:
        path = mask_for(request.name)
        masks = read(path, white_is_kept)
        if 1 < len(masks) <= request.page:
            raise ValueError(f"{path} must have one page, or one for each page of the image")
        mask = masks[request.page % len(masks)]
        if mask.shape != image.shape[2:]:
            sizes = (f"{width}×{height}" for height, width in (mask.shape, image.shape[2:]))
            raise ValueError(f"{path} is {next(sizes)} pixels, but the image is {next(sizes)}")
        if not mask.any():
            raise ValueError(f"{path} keeps nothing; --mask keeps white, and --holes keeps black")
        return inpaint(image, mask, sigma=sigma, data_range=request.data_range, **request.options)

    return run


def _kernel(blur: Path | float) -> Tensor:
    if not isinstance(blur, Path):
        line = gaussian_profile(blur, 2 * math.ceil(4 * blur) + 1)
        return torch.outer(line, line)
    kernel = as_batch(read_pages(blur)[0].pixels).pixels[0, :, 0].mean(0)
    if not 0 < kernel.sum() < math.inf:
        raise ValueError(f"the kernel {blur} must be finite and have a positive sum")
    return kernel / kernel.sum()


def deblurring(blur: Path | float, sigma: float | None) -> Task:
    operator = Blur(_kernel(blur))

    def run(image: Tensor, request: Request) -> Tensor:
        level = sigma
        if level is None:
            level = float(measurement_level(None, as_inverse_problem(image, operator), operator))
            if request.page == 0:
                request.tell(f"found noise like white noise of level {level:.3g}")
        return restore(image, operator, level, **request.options)

    return run
