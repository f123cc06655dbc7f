"""Strided convolution by FFT, its adjoint, and its closed-form inverse where borders wrap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ._device import constant, moved


def gaussian_profile(width: float, side: int, dtype: torch.dtype | None = None) -> Tensor:
    """`side` weights that sum to 1, of standard deviation `width`, on the CPU."""
    offsets = torch.arange(side, dtype=dtype, device="cpu") - side // 2
    return torch.softmax(-offsets.square() / (2 * width**2), 0)


def fast_length(length: int) -> int:
    """The next length whose only prime factors are 2, 3 and 5."""
    while pow(30, 64, length):
        length += 1
    return length


def filter_on_canvas(planes: Tensor, gains: Tensor, canvas: Sequence[int]) -> Tensor:
    """Filtered by `gains`, which are for the real FFT of `planes` padded with zeros to `canvas`."""
    height, width = planes.shape[-2:]
    return torch.fft.irfft2(torch.fft.rfft2(planes, canvas) * gains, canvas)[..., :height, :width]


def _indices(length: int, before: int, after: int, circular: bool) -> NDArray[Any]:
    return np.pad(np.arange(length), (before, after), "wrap" if circular else "symmetric")


_remembered_indices = constant(_indices)


def _padded_indices(like: Tensor, length: int, before: int, after: int, circular: bool) -> Tensor:
    if not torch.compiler.is_compiling():
        return _remembered_indices(like, length, before, after, circular)
    index = torch.arange(-before, length + after, device=like.device)
    if circular:
        return index % length
    return torch.minimum(index % (2 * length), (-1 - index) % (2 * length))


class Convolution(NamedTuple):
    kernel: Tensor  # (h, w) or (C, h, w)
    stride: int
    circular: bool

    def margins(self) -> list[tuple[int, int]]:
        """For rows and for columns, how far the kernel reaches before and after the image."""
        return [((side - 1) // 2, side // 2) for side in self.kernel.shape[-2:]]

    def _sources(self, dim: int, length: int, like: Tensor) -> Tensor:
        """The pixel that each position of the padded image shows."""
        return _padded_indices(like, length, *self.margins()[dim], self.circular)

    def pad(self, x: Tensor) -> Tensor:
        for dim in (-2, -1):
            # Copying the middle is far faster than looking it up.
            sources, (before, after) = self._sources(dim, x.shape[dim], x), self.margins()[dim]
            ends = sources[:before], sources[len(sources) - after :]
            x = torch.cat([x.index_select(dim, ends[0]), x, x.index_select(dim, ends[1])], dim)
        return x

    def crop(self, scene: Tensor) -> Tensor:
        (top, bottom), (left, right) = self.margins()
        return scene[..., top : scene.shape[-2] - bottom, left : scene.shape[-1] - right]

    def A(self, x: Tensor) -> Tensor:
        if x.shape[-2] % self.stride or x.shape[-1] % self.stride:
            raise ValueError(
                f"the image's sides {tuple(x.shape[-2:])} must be multiples of "
                f"{self.stride}; crop it"
            )
        return Unpadded(self, x.shape[-2:], x).A(self.pad(x))

    def A_adjoint(self, y: Tensor) -> Tensor:
        size = [side * self.stride for side in y.shape[-2:]]
        x = Unpadded(self, size, y).A_adjoint(y)
        for dim in (-2, -1):
            shape = list(x.shape)
            shape[dim] = size[dim]
            x = x.new_zeros(shape).index_add(dim, self._sources(dim, size[dim], x), x)
        return x

    def gram_spectrum(self, y: Tensor) -> tuple[Tensor, list[int]]:
        """The real FFT of `A·Aᵀ` on a canvas for `y`, and that canvas's size.

        Without circular padding `A` is `Unpadded`, and the canvas is so wide that nothing wraps.
        """
        kernel, size = moved(self.kernel, y), list(y.shape[-2:])
        if self.circular:
            impulse = torch.zeros_like(y[:1])
            impulse[..., 0, 0] = 1
            return torch.fft.rfft2(self.A(self.A_adjoint(impulse))).real.relu(), size
        reaches = (-(-taps // self.stride) for taps in kernel.shape[-2:])
        canvas = [fast_length(side + reach) for side, reach in zip(size, reaches, strict=True)]
        fine = [side * self.stride for side in canvas]
        power = torch.view_as_real(torch.fft.rfft2(kernel, fine)).square().sum(-1)
        correlation = torch.fft.irfft2(power, fine)[..., :: self.stride, :: self.stride]
        return torch.fft.rfft2(correlation).real.relu(), canvas


class Unpadded:
    """The convolution of a scene that is larger than the image by the kernel's margins."""

    def __init__(self, convolution: Convolution, size: Sequence[int], like: Tensor) -> None:
        kernel, self.stride = convolution.kernel, convolution.stride
        if kernel.ndim == 3 and like.shape[-3:-2] != kernel.shape[:1]:
            raise ValueError(
                f"the kernel has {len(kernel)} channels, which does not fit shape "
                f"{tuple(like.shape)}"
            )
        self.scene = [
            side + sum(ends) for side, ends in zip(size, convolution.margins(), strict=True)
        ]
        self.canvas = [fast_length(side) for side in self.scene]
        self.spectrum = torch.fft.rfft2(moved(kernel, like), self.canvas)
        rows, cols = (
            slice(taps - 1, side, self.stride)
            for taps, side in zip(kernel.shape[-2:], self.scene, strict=True)
        )
        self.measured = ..., rows, cols

    def A(self, x: Tensor) -> Tensor:
        blurred = torch.fft.irfft2(torch.fft.rfft2(x, self.canvas) * self.spectrum, self.canvas)
        return blurred[self.measured]

    def A_adjoint(self, y: Tensor) -> Tensor:
        spread = y.new_zeros(*y.shape[:-2], *self.canvas)
        spread[self.measured] = y
        x = torch.fft.irfft2(torch.fft.rfft2(spread) * self.spectrum.conj_physical(), self.canvas)
        return x[..., : self.scene[0], : self.scene[1]]
