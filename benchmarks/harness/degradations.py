"""The blurs and other operators that restoration is tuned and measured on."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchgsr.operators import Blur, Downsample, RandomProjection
from torchgsr.ops._convolution import gaussian_profile

from .protocol import add_noise

BLUR_NOISE = 2.55


def uniform_kernel(side: int = 9) -> Tensor:
    return torch.full((side, side), 1 / side**2)


def gaussian_kernel(width: float = 1.6, side: int = 25) -> Tensor:
    line = gaussian_profile(width, side)
    return torch.outer(line, line)


def motion_kernel(seed: int = 0, side: int = 15) -> Tensor:
    """The trace of a camera that shakes along a smooth random path."""
    path = np.random.default_rng(seed).standard_normal((2, 2000)).cumsum(1).cumsum(1)
    path -= path.mean(1, keepdims=True)
    edges = np.linspace(-1.001, 1.001, side + 1) * np.abs(path).max()
    counts = np.histogram2d(path[0], path[1], bins=(edges, edges))[0]
    return torch.tensor(counts / counts.sum(), dtype=torch.float32)


def shake_kernel(seed: int, length: float) -> Tensor:
    """A thin trace, `length` pixels across, of a camera whose speed and direction both wander."""
    random, steps = np.random.default_rng(seed), 1000
    speeds = ndimage.gaussian_filter1d(
        random.standard_normal((2, 3 * steps)), random.uniform(50, 200)
    )
    speeds = speeds[:, steps:-steps]
    path = (speeds / speeds.std() + random.normal(0, 0.5, (2, 1))).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * (length - 1) / np.ptp(path, axis=1).max()
    places = np.arange(-(radius := int(abs(path).max()) + 1), radius + 1)
    down, across = (1 - abs(path[..., None] - places)).clip(0)
    # A hand also pauses, which leaves bright knots on a faint trace.
    dwell = np.exp(
        random.uniform(0, 1) * np.sin(np.linspace(0, random.uniform(3, 15), steps) + seed)
    )
    return torch.tensor(down.T * dwell @ across / dwell.sum(), dtype=torch.float32)


def disc_kernel(radius: float) -> Tensor:
    """Each pixel's share of a disc, from 8×8 points in it."""
    side = 2 * int(radius + 0.5) + 1
    places = (np.arange(8 * side) + 0.5) / 8 - side / 2
    shares = (np.hypot(places, places[:, None]) < radius).reshape(side, 8, side, 8).mean((1, 3))
    return torch.tensor(shares / shares.sum(), dtype=torch.float32)


def blurred(scene: Tensor, kernel: Tensor, sigma: float, seed: int) -> tuple[Tensor, Tensor]:
    """The truth and its photograph, in whole numbers. The scene goes on past their borders."""
    inside = (..., *[slice(len(kernel) // 2, -(len(kernel) // 2) or None)] * 2)
    return scene[inside], add_noise(Blur(kernel).A(scene)[inside], sigma, seed).round()


def tuning_problem(clean: Tensor, place: float, seed: int) -> tuple[Any, Tensor, float]:
    """An operator, its noisy measurements and σ. `place`, from 0 to 1, picks among ten kinds."""
    kinds: list[tuple[Any, float]] = [
        (Blur(uniform_kernel(7 + 2 * (seed % 2)), "circular"), 2.0),
        (Blur(gaussian_kernel(2.0, 13), "circular"), 3.0),
        (Blur(motion_kernel(seed + 1), "circular"), 2.5),
        (Blur(motion_kernel(seed + 1), "circular"), 8.0),
        (Blur(gaussian_kernel(1.3, 11), "circular"), 2.0),
        (Blur(motion_kernel(seed + 2, 11), "circular"), 2.0),
        (Downsample(2, padding="circular"), 0.0),
        (Downsample(2, padding="circular"), 4.0),
        (RandomProjection(0.12, seed=seed), 0.0),
        (RandomProjection(0.3, seed=seed), 0.0),
    ]
    operator, sigma = kinds[round(9 * place)]
    return operator, add_noise(operator.A(clean), sigma, seed), sigma


class Snapshot:
    """A camera that sees the sum of a clip's frames, each behind a mask of `(T, H, W)`."""

    def __init__(self, masks: Tensor) -> None:
        self.masks = masks[None, :, None]

    def A(self, clip: Tensor) -> Tensor:
        return (self.masks * clip).sum(1)

    def A_adjoint(self, y: Tensor) -> Tensor:
        return self.masks * y[:, None]


def load_snapshot(file: Path) -> tuple[Tensor, Snapshot]:
    """The clip, `(1, T, 1, H, W)`, and its camera."""
    frames, masks = (torch.from_numpy(np.load(file)[key]).float() for key in ("frames", "masks"))
    return frames[None, :, None], Snapshot(masks)


def bayer_mask(like: Tensor) -> Tensor:
    mask = torch.zeros_like(like, dtype=torch.bool)
    mask[0, ::2, ::2] = mask[1, ::2, 1::2] = mask[1, 1::2, ::2] = mask[2, 1::2, 1::2] = True
    return mask


def beads(seed: int, side: int = 128) -> Tensor:
    """Small points of light on a dark ground, from 0 to 255."""
    random, points = np.random.default_rng(seed), np.zeros((1, side, side), np.float32)
    points[0, *random.integers(4, side - 4, (2, 60))] = random.uniform(0.1, 1, 60)
    image = Blur(gaussian_kernel(0.8, 7), "circular").A(torch.from_numpy(points))
    return 255 * (image / image.max() + 0.002)
