"""The blurs and other operators that restoration is tuned and measured on."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgsr.operators import Blur, Downsample, RandomProjection
from torchgsr.ops._convolution import gaussian_profile

from .protocol import add_noise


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
