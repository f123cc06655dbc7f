"""Kernels and gradients on the periodic grid of a real FFT."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import constant


def frequencies(size: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Down and across, in radians a pixel."""
    down, across = np.meshgrid(np.fft.fftfreq(size[0]), np.fft.rfftfreq(size[1]), indexing="ij")
    return 2 * math.pi * down, 2 * math.pi * across


@constant
def laplacian_spectrum(size: tuple[int, int]) -> np.ndarray:
    """The power that `gradients` passes at each frequency. It is just above 0 for the mean."""
    down, across = frequencies(size)
    return np.asarray(np.maximum(4 - 2 * np.cos(down) - 2 * np.cos(across), 1e-6))


def gradients(plane: Tensor) -> Tensor:
    """Down and across. They wrap round, as the FFT does."""
    return torch.stack([plane.roll(-1, 0), plane.roll(-1, 1)]).sub_(plane)


def gradients_adjoint(both: Tensor) -> Tensor:
    return both[0].roll(1, 0).add_(both[1].roll(1, 1)).sub_(both[0]).sub_(both[1])


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)


def transfer(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """The spectrum of a square kernel, whose centre is the origin."""
    side = len(kernel)
    padded = F.pad(kernel, (0, size[1] - side, 0, size[0] - side))
    return torch.fft.rfft2(padded.roll((-(side // 2), -(side // 2)), (0, 1)))  # type: ignore[no-any-return]


def near_origin(spectrum: Tensor, size: Sequence[int], radius: int) -> Tensor:
    """The inverse of `transfer`, within this radius. It is 0 beyond half of the grid."""
    held = min(radius, (min(size) - 1) // 2)
    values = torch.fft.irfft2(spectrum, size).roll((held, held), (0, 1))
    return F.pad(values[: 2 * held + 1, : 2 * held + 1], (radius - held,) * 4)
