"""One look at an image whose noise is not given as `sigma`: its facts, borders and outliers."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._inputs.outliers import OutlierCheck
from ..ops._borders import borders_in
from ..ops._colour import are_grey
from ..ops._crops import spread_crops
from .facts import MOST_CHANNELS, Facts, facts_of


@dataclass
class Inspection:
    """In two steps, so that `check_values` can read everything in one wait for the device."""

    content: str
    has_alpha: list[bool]  # For each image. A copy of its first channel stands in for alpha.
    outliers: OutlierCheck
    facts: tuple[Facts, ...] = ()  # Once `interpret` has run.

    def measure(self, pixels: Tensor) -> list[Tensor]:
        crops = spread_crops(pixels[:, : MOST_CHANNELS + 2])
        return [crops, are_grey(pixels), self.outliers.measure(pixels)]

    def least_range(self, measured: list[np.ndarray]) -> float:
        inner = (own[(own > own.min()) & (own < own.max())] for own in measured[0])
        return min(float(own.max()) - float(own.min()) if own.size else 0.0 for own in inner)

    def interpret(self, pixels: Tensor, measured: list[np.ndarray]) -> Tensor | None:
        """Warn, and return the pixels that hold no reading."""
        crops, is_grey, flags = measured
        self.facts = tuple(
            facts_of(own[: pixels.shape[1] - alpha], bool(grey), self.content)
            for own, grey, alpha in zip(crops, is_grey, self.has_alpha, strict=True)
        )
        borders = borders_in(pixels, crops)
        is_patterned = [facts.is_dithered or facts.period > 1 for facts in self.facts]
        gaps = self.outliers.interpret(pixels, crops, flags, borders, is_patterned)
        return borders if gaps is None else gaps if borders is None else gaps | borders
