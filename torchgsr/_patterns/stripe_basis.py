"""The waves that stripes are a sum of: a DFT across the stripes, and a DCT along them."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..ops._convolution import fast_length
from ..ops._device import exact_matmul
from .direction import Direction

_MOST_COSINES, _FEWEST_COSINES = 96, 12
_PIXELS_FOR_A_COSINE = 5


@dataclass(frozen=True)
class StripeBasis:
    """Coefficients are `(C, cosines, frequencies)`. Cosine 0 is a stripe of constant strength."""

    direction: Direction
    size: tuple[int, int]  # Along the stripes, and across them.
    cosines: int
    like: Tensor

    @classmethod
    def of(cls, direction: Direction, planes: Tensor) -> "StripeBasis":
        length, width = direction.upright(planes).shape[-2:]
        count = min(max(length // _PIXELS_FOR_A_COSINE, _FEWEST_COSINES), _MOST_COSINES, length)
        return cls(direction, (length, width), count, planes.new_empty(0))

    @cached_property
    def _canvas(self) -> int:
        """Wide enough that no stripe wraps round."""
        return fast_length(self.size[1] + math.ceil(abs(self.direction.slope) * self.size[0]) + 8)

    @cached_property
    def frequencies(self) -> Tensor:
        """In radians a pixel. Sharp, slanted stripes alias, so theirs go on past π."""
        aliases = abs(self.direction.slope) * self.size[0] > 4
        count = self._canvas if aliases else self._canvas // 2 + 1
        return self._steps(count) * (2 * math.pi / self._canvas)

    def _steps(self, count: int) -> Tensor:
        return torch.arange(count, dtype=self.like.dtype, device=self.like.device)

    @cached_property
    def _along(self) -> Tensor:
        length, orders = self.size[0], self._steps(self.cosines)
        waves = (math.pi / length * (self._steps(length)[:, None] + 0.5) * orders).cos()
        return waves / waves.norm(dim=0) * (2 * self._canvas / self.size[1]) ** 0.5

    @cached_property
    def _shear(self) -> Tensor:
        angles = -self.direction.slope * self._steps(self.size[0])[:, None] * self.frequencies
        return torch.polar(torch.ones_like(angles), angles)

    @cached_property
    def roughness(self) -> Tensor:
        along = self._steps(self.cosines)[:, None] * (math.pi / self.size[0])
        down = (self.direction.slope * self.frequencies).cos() * along.cos()
        return 4 - 2 * self.frequencies.cos() - 2 * down + (2 / self.size[1]) ** 2

    def synthesise(self, coefficients: Tensor) -> Tensor:
        rows = _mixed(self._along, coefficients) * self._shear
        planes = torch.fft.ifft(rows, self._canvas, norm="ortho").real[..., : self.size[1]]
        return self.direction.upright(planes).contiguous()

    def analyse(self, planes: Tensor) -> Tensor:
        rows = torch.fft.fft(self.direction.upright(planes), self._canvas, norm="ortho")
        return _mixed(self._along.mT, rows[..., : len(self.frequencies)] * self._shear.conj())


def _mixed(matrix: Tensor, rows: Tensor) -> Tensor:
    """A real matrix times complex ones."""
    product = exact_matmul(matrix, torch.view_as_real(rows).flatten(-2))
    return torch.view_as_complex(product.unflatten(-1, (-1, 2)))
