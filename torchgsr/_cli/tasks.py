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
from .._api.inpaint import inpaint
from .._api.restore import restore
from .._files.reading import read_pages
from .._inputs.dtypes import check_finite
from .._inputs.images import as_batch
from .._noise.estimator import estimate_noise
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

    @property
    def options(self) -> dict[str, Any]:
        return {"preset": self.preset, "progress": self.progress}


Task = Callable[[Tensor, Request], Tensor]  # From and to (1, C, H, W) floats.


def denoising(sigma: float | None) -> Task:
    return lambda image, request: denoise(
        image, sigma, data_range=request.data_range, **request.options
    )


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
    kernel = as_batch(read_pages(blur)[0].pixels).pixels[0].mean(0)
    if not 0 < kernel.sum() < math.inf:
        raise ValueError(f"the kernel {blur} must be finite and have a positive sum")
    return kernel / kernel.sum()


def deblurring(blur: Path | float, sigma: float | None) -> Task:
    operator = Blur(_kernel(blur))

    def run(image: Tensor, request: Request) -> Tensor:
        check_finite(image)
        # A blurred scene has a falling spectrum, which must not pass for camera noise.
        level = estimate_noise(image[0], white=True).mean() if sigma is None else sigma
        return restore(image, operator, level, **request.options)

    return run
