"""Noise of other kinds than white, on `(C, H, W)` images from 0 to 255."""

import io
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from torch import Tensor

from .degradations import bayer_mask
from .protocol import add_noise

_DOWN, _ACROSS = np.mgrid[-20:21, -20:21]
_RADII = np.hypot(_DOWN, _ACROSS)
# Filters that give white noise a narrow spectrum.
NARROW_KERNELS = {
    "Streaks": (_DOWN == 0) * np.maximum(16 - abs(_ACROSS), 0),
    "Rings": np.cos(_RADII) * np.exp(-(_RADII**2) / 200),
    "Diagonal waves": np.cos(_DOWN + _ACROSS) * np.exp(-(_RADII**2) / 200),
    "Stripes": (_DOWN == 0) * (abs(_ACROSS) < 8) * np.cos(1.3 * _ACROSS),
    "Blotches": np.exp(-(_RADII**2) / 2.88),
    "Grain": np.exp(-(_RADII**2) / 0.8),
}


def filtered_noise(
    image: Tensor, sigma: float, kernel: NDArray[Any], seed: int
) -> tuple[Tensor, NDArray[Any]]:
    """The noisy image, and the noise's power spectrum in bm3d's convention."""
    kernel, (channels, height, width) = sigma * kernel / np.linalg.norm(kernel), image.shape
    shape = channels, height + len(kernel) - 1, width + len(kernel) - 1
    noise = fftconvolve(np.random.default_rng(seed).normal(size=shape), kernel[None], "valid")
    psd = np.abs(np.fft.fft2(kernel, (height, width))) ** 2 * (height * width)
    return image + torch.from_numpy(noise).to(image), psd


def blurred_noise(image: Tensor, sigma: float, width: float, seed: int) -> Tensor:
    white = add_noise(torch.zeros(image.shape), 1, seed).numpy()
    noise = torch.from_numpy(gaussian_filter(white, (0, width, width)))
    return image + (sigma * noise / noise.std()).to(image)


def photon_counts(image: Tensor, peak: float, seed: int) -> Tensor:
    """Counts, whose mean at white is `peak`."""
    means = image.cpu().numpy() * (peak / 255)
    return torch.from_numpy(np.random.default_rng(seed).poisson(means)).to(image)


def as_bytes(image: Tensor) -> Tensor:
    return image.round().clamp(0, 255)


def jpeg_file(image: Tensor, quality: int) -> Image.Image:
    file = io.BytesIO()
    pixels = as_bytes(image).byte().permute(1, 2, 0).squeeze(2).cpu().numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return Image.open(file)


def pixels_of(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1).float()


def through_jpeg(image: Tensor, quality: int) -> Tensor:
    return pixels_of(jpeg_file(image, quality)).to(image)


def developed(image: Tensor, photons: float, seed: int) -> Tensor:
    """The noise of a Bayer sensor with this many photons at white, after its tone curve."""
    random, light = np.random.default_rng(seed), (image.expand(3, -1, -1).numpy() / 255) ** 2.2
    noise = random.normal(size=light.shape) * np.sqrt(light * photons + random.uniform(0.2, 4))
    sites = bayer_mask(torch.from_numpy(noise)).double().numpy()
    width = 0, *[random.uniform(0.45, 0.9)] * 2
    noise = gaussian_filter(noise * sites, width) / gaussian_filter(sites, width)
    noise += random.uniform(-0.5, 0.7) * (noise - noise.mean(0))  # The colour matrix.
    shot = torch.from_numpy(255 * (light + noise / photons).clip(0, 1) ** (1 / 2.2)).to(image)
    return shot if len(image) == 3 else shot.mean(0, keepdim=True)


def shaded_noise(image: Tensor, sigma: float, ratio: float, seed: int) -> Tensor:
    """White noise whose level goes smoothly from `sigma` to `ratio` times that."""
    random = np.random.default_rng(seed)
    down, across = np.meshgrid(*(np.linspace(-1, 1, n) for n in image.shape[1:]), indexing="ij")
    top, left = random.uniform(-0.8, 0.8, 2)
    bump = np.exp(-((down - top) ** 2 + (across - left) ** 2) / random.uniform(0.25, 2.5))
    bump = (bump - bump.min()) / np.ptp(bump)
    levels = sigma * (1 + (ratio - 1) * (bump if random.random() < 0.5 else 1 - bump))
    return image + torch.from_numpy(levels).to(image) * add_noise(0 * image, 1, seed)
