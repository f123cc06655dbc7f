"""Noise of other kinds than white, on `(C, H, W)` images from 0 to 255."""

import io

import numpy as np
import torch
from PIL import Image
from scipy.ndimage import gaussian_filter
from torch import Tensor

from .protocol import add_noise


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


def through_jpeg(image: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    pixels = as_bytes(image).byte().permute(1, 2, 0).squeeze(2).cpu().numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return torch.tensor(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1).to(image)
