"""Other methods, on `(C, H, W)` tensors from 0 to 255. They run on the CPU."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import bm3d as bm3d_package
import cv2
import numpy as np
import torch
from numpy.typing import NDArray
from skimage import restoration
from torch import Tensor

from .contest import Method

Array = NDArray[Any]


def _on_arrays(function: Callable[..., Array]) -> Method:
    """`function` takes and gives `(H, W, C)` from 0 to 1."""

    def method(image: Tensor, argument: Any) -> Tensor:
        array = np.ascontiguousarray(image.permute(1, 2, 0).cpu().numpy() / 255)
        argument = argument.cpu().numpy() if isinstance(argument, Tensor) else argument
        return 255 * torch.tensor(np.atleast_3d(function(array, argument))).permute(2, 0, 1).to(
            image
        )

    return method


def _as_bytes(image: Array) -> Array:
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


@_on_arrays
def bm3d(image: Array, sigma: float) -> Array:
    if image.shape[2] == 3:
        return bm3d_package.bm3d_rgb(image, sigma / 255)
    return bm3d_package.bm3d(image[..., 0], sigma / 255)


@_on_arrays
def non_local_means(image: Array, sigma: float) -> Array:
    """Patch sizes and h follow scikit-image's own example."""
    return restoration.denoise_nl_means(
        image, 5, 6, 0.8 * sigma / 255, sigma=sigma / 255, channel_axis=-1
    )


@_on_arrays
def total_variation(image: Array, sigma: float) -> Array:
    return restoration.denoise_tv_chambolle(image, 0.8 * sigma / 255, channel_axis=2)


@_on_arrays
def opencv_non_local_means(image: Array, sigma: float) -> Array:
    strength = sigma if image.shape[2] == 1 else 0.7 * sigma
    return cv2.fastNlMeansDenoising(_as_bytes(image), h=strength) / 255


@_on_arrays
def biharmonic(image: Array, observed: Array) -> Array:
    return restoration.inpaint_biharmonic(image, ~observed, channel_axis=2)


@_on_arrays
def telea(image: Array, observed: Array) -> Array:
    return cv2.inpaint(_as_bytes(image), (~observed).astype(np.uint8), 3, cv2.INPAINT_TELEA) / 255


def blind_bm3d(image: Tensor) -> Tensor:
    """Given scikit-image's estimate of the level."""
    level = restoration.estimate_sigma(image.cpu().numpy(), average_sigmas=True, channel_axis=0)
    return bm3d(image, float(level))


def spectral_bm3d(image: Tensor, psd: Array) -> Tensor:
    """For a grey image. bm3d calls a function that NumPy 2.4 knows by another name."""
    with mock.patch.object(np, "trapz", np.trapezoid, create=True):
        result = bm3d_package.bm3d(image[0].cpu().numpy() / 255, psd / 255**2)
    return 255 * torch.from_numpy(result)[None].to(image)


def anscombe_bm3d(counts: Tensor) -> Tensor:
    """With Mäkitalo and Foi's closed form of the exact unbiased inverse."""
    stable = 2 * (counts + 3 / 8).relu().sqrt()
    low, scale = stable.min(), 255 / float(stable.max() - stable.min())
    d = (bm3d((stable - low) * scale, scale) / scale + low).clamp(min=1.5**0.5)
    return d**2 / 4 + 1.5**0.5 * (0.25 / d + 0.625 / d**3) - 1.375 / d**2 - 0.125


def bm4d(volume: Tensor, sigma: float) -> Tensor:
    import bm4d as package

    return 255 * torch.from_numpy(package.bm4d(volume.cpu().numpy() / 255, sigma / 255)).to(volume)
