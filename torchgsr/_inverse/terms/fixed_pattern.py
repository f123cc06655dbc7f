"""A picture under a pattern: it may differ from `y` only by what such a pattern can draw."""

from dataclasses import dataclass

from torch import Tensor

from ..._presets.tuned import Annealing
from .protocol import Continuation, DataTerm, Map


@dataclass(frozen=True)
class FixedPattern(DataTerm):
    """The random noise counts as part of the picture, so that it stays."""

    y: Tensor
    level: float  # That the schedule's levels are multiples of.
    pattern_in: Map  # Wiener's estimate of the pattern in a residual.

    def continuation(self, annealing: Annealing) -> Continuation:
        levels = [self.y.new_full((1,) * 5, self.level * one) for one in annealing.levels]
        return Continuation(self.y, levels, [one**-2 for one in levels])

    def step(self, v: Tensor, weight: Tensor, last: Tensor) -> Tensor:
        return self.y - self.pattern_in(self.y - v)

    def image(self, x: Tensor, weight: Tensor) -> Tensor:
        return self.step(x, weight, x)
