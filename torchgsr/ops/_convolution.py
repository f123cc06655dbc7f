"""Strided convolution by FFT, its adjoint, and its closed-form inverse where borders wrap."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ._device import moved


def gaussian_profile(width: float, side: int, dtype: torch.dtype | None = None) -> Tensor:
    """`side` weights that sum to 1, of standard deviation `width`, on the CPU."""
    offsets = torch.arange(side, dtype=dtype, device="cpu") - side // 2
    return torch.softmax(-offsets.square() / (2 * width**2), 0)


def fast_length(length: int) -> int:
    """The next length whose only prime factors are 2, 3 and 5."""
    while pow(30, 64, length):
        length += 1
    return length


class Convolution(NamedTuple):
    kernel: Tensor  # (h, w) or (C, h, w)
    stride: int
    circular: bool

    def margins(self) -> list[tuple[int, int]]:
        """For rows and for columns, how far the kernel reaches before and after the image."""
        return [((side - 1) // 2, side // 2) for side in self.kernel.shape[-2:]]

    def _sources(self, dim: int, length: int, device: torch.device) -> Tensor:
        """The pixel that each position of the padded image shows."""
        before, after = self.margins()[dim]
        index = torch.arange(-before, length + after, device=device)
        if self.circular:
            return index % length
        index = index % (2 * length)
        return torch.minimum(index, 2 * length - 1 - index)

    def pad(self, x: Tensor) -> Tensor:
        for dim in (-2, -1):
            x = x.index_select(dim, self._sources(dim, x.shape[dim], x.device))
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
            x = x.new_zeros(shape).index_add(dim, self._sources(dim, size[dim], x.device), x)
        return x

    def solve_wrapped(self, residual: Tensor, weight: Tensor) -> Tensor:
        """`(A·Aᵀ + weight)⁻¹·residual`. With circular padding `A·Aᵀ` is a convolution too."""
        impulse = torch.zeros_like(residual[:1])
        impulse[..., 0, 0] = 1
        spectrum = torch.fft.rfft2(self.A(self.A_adjoint(impulse))).real.relu()
        return torch.fft.irfft2(
            torch.fft.rfft2(residual) / (spectrum + weight), residual.shape[-2:]
        )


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
