"""Strided convolution by FFT in any number of dimensions, its adjoint, and their spectrum."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfftn, rfftn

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


def _sliced(x: Tensor, last_axes: Iterable[slice]) -> Tensor:
    index: Any = ..., *last_axes
    return x[index]


def filter_on_canvas(x: Tensor, gains: Tensor, canvas: Sequence[int]) -> Tensor:
    """Filtered by `gains`, which are for the real FFT of `x` padded with zeros to `canvas`."""
    return _sliced(irfftn(rfftn(x, canvas) * gains, canvas), map(slice, x.shape[-len(canvas) :]))


def _indices(length: int, before: int, after: int, circular: bool) -> np.ndarray:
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
    """Over the last `dims` axes."""

    kernel: Tensor  # With `dims` axes, or with one for channels in front.
    stride: int
    circular: bool
    dims: int = 2

    def size_of(self, x: Tensor) -> list[int]:
        return list(x.shape[-self.dims :])

    def margins(self) -> list[tuple[int, int]]:
        """Along each axis, how far the kernel reaches before and after the image."""
        return [((side - 1) // 2, side // 2) for side in self.size_of(self.kernel)]

    def _sources(self, dim: int, length: int, like: Tensor) -> Tensor:
        """The pixel that each position of the padded image shows."""
        return _padded_indices(like, length, *self.margins()[dim], self.circular)

    def pad(self, x: Tensor) -> Tensor:
        for dim in range(-self.dims, 0):
            sources, (before, after) = self._sources(dim, x.shape[dim], x), self.margins()[dim]
            # One launch on a GPU. The CPU copies the middle far faster than it can index it.
            if not x.is_cpu:
                x = x.index_select(dim, sources)
                continue
            ends = sources[:before], sources[len(sources) - after :]
            x = torch.cat([x.index_select(dim, ends[0]), x, x.index_select(dim, ends[1])], dim)
        return x

    def crop(self, scene: Tensor) -> Tensor:
        return _sliced(scene, [slice(before, -after or None) for before, after in self.margins()])

    def A(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self.A(x.real), self.A(x.imag))
        size = self.size_of(x)
        if any(side % self.stride for side in size):
            raise ValueError(
                f"the image's sides {tuple(size)} must be multiples of {self.stride}; crop it"
            )
        return Unpadded(self, size, x).A(x if self.circular else self.pad(x))

    def A_adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self.A_adjoint(y.real), self.A_adjoint(y.imag))
        size = [side * self.stride for side in self.size_of(y)]
        x = Unpadded(self, size, y).A_adjoint(y)
        if self.circular:
            return x
        for dim in range(-self.dims, 0):
            shape = list(x.shape)
            shape[dim] = size[dim]
            x = x.new_zeros(shape).index_add(dim, self._sources(dim, size[dim], x), x)
        return x

    def gram_spectrum(self, y: Tensor) -> tuple[Tensor, list[int]]:
        """The real FFT of `A·Aᵀ` on a canvas for `y`, and that canvas's size.

        Without circular padding `A` is `Unpadded`, and the canvas is so wide that nothing wraps.
        """
        kernel, size = moved(self.kernel, y), self.size_of(y)
        if self.circular:
            impulse = y.new_zeros(y[:1].shape)
            impulse.flatten(-self.dims)[..., 0] = 1
            return rfftn(self.A(self.A_adjoint(impulse)), size).real.relu(), size
        reaches = (-(-taps // self.stride) for taps in self.size_of(kernel))
        canvas = [fast_length(side + reach) for side, reach in zip(size, reaches, strict=True)]
        fine = [side * self.stride for side in canvas]
        power = torch.view_as_real(rfftn(kernel, fine)).square().sum(-1)
        kept = [slice(None, None, self.stride)] * self.dims
        return rfftn(_sliced(irfftn(power, fine), kept), canvas).real.relu(), canvas


def _wrapped(kernel: Tensor, size: Sequence[int]) -> Tensor:
    """On a torus of this size, with its centre at the origin."""
    for dim, side in enumerate(size, -len(size)):
        shape, taps = list(kernel.shape), kernel.shape[dim]
        shape[dim] = side
        places = (torch.arange(taps, device=kernel.device) - taps // 2) % side
        kernel = kernel.new_zeros(shape).index_add(dim, places, kernel)
    return kernel


class Unpadded:
    """The convolution of a scene of one size, with the kernel's spectrum computed once.

    A circular scene is the image. Any other is larger than it by the kernel's margins.
    """

    def __init__(self, convolution: Convolution, size: Sequence[int], like: Tensor) -> None:
        kernel, stride, circular, dims = convolution
        if kernel.ndim > dims and like.shape[-dims - 1 : -dims] != kernel.shape[:1]:
            count, shape = len(kernel), tuple(like.shape)
            raise ValueError(f"the kernel has {count} channels, which does not fit shape {shape}")
        kernel = moved(kernel, like)
        if circular:
            self.scene = self.canvas = list(size)
            kernel, starts = _wrapped(kernel, size), [0] * dims
        else:
            starts = [taps - 1 for taps in convolution.size_of(kernel)]
            self.scene = [side + start for side, start in zip(size, starts, strict=True)]
            self.canvas = [fast_length(side) for side in self.scene]
        self.spectrum = rfftn(kernel, self.canvas)
        sides = zip(starts, self.scene, strict=True)
        self.measured: Any = ..., *(slice(start, side, stride) for start, side in sides)
        self.is_all_measured = circular and stride == 1

    def A(self, x: Tensor) -> Tensor:
        return irfftn(rfftn(x, self.canvas) * self.spectrum, self.canvas)[self.measured]

    def A_adjoint(self, y: Tensor) -> Tensor:
        spread = y
        if not self.is_all_measured:
            spread = y.new_zeros(*y.shape[: -len(self.canvas)], *self.canvas)
            spread[self.measured] = y
        spectrum = rfftn(spread, self.canvas) * self.spectrum.conj_physical()
        return _sliced(irfftn(spectrum, self.canvas), map(slice, self.scene))
