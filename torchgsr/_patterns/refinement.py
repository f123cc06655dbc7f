"""The group filter as the prior, for what the gradients alone leave of a pattern."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._core.context import Context
from .._inverse.admm import solve
from .._inverse.terms.fixed_pattern import FixedPattern
from .._presets import tuned
from ..ops._device import read
from ..ops._local import finest_detail
from ..ops._statistics import MEDIAN_SQUARE, median, sample
from .fitting import NormalEquations, without
from .stages import Removal


@dataclass(frozen=True)
class Refinement:
    offset_level: float = 0.0  # Of each pixel's own offset.

    def run(self, removal: Removal, context: Context) -> Tensor:
        frames = removal.images
        if not (self.offset_level or removal.stripes):
            return frames
        finest = sample(finest_detail(frames)[None]).flatten()
        level = float(read(median(finest.square()) / MEDIAN_SQUARE)) ** 0.5
        rest = [replace(one, coefficients=0 * one.coefficients) for one in removal.stripes]

        def pattern_in(residual: Tensor) -> Tensor:
            if self.offset_level:
                noise = max(level**2 - self.offset_level**2, 0) / frames.shape[1]
                share = self.offset_level**2 / (self.offset_level**2 + noise)
                return share * residual.mean(2, keepdim=True)
            fit = NormalEquations.of(residual[0], removal.usable, light=frames)
            return (frames - without(frames, fit.improved(rest)))[None]

        content = "video" if self.offset_level else "image"
        annealing = tuned.annealing(context.settings, "pattern", len(frames) > 1, content)
        term = FixedPattern(frames[None], max(level, 0.01), pattern_in)
        return solve(term, annealing, context)[0]

    def __str__(self) -> str:
        return "ADMM (fixed pattern)"
