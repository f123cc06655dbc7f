"""One look at an image whose noise is not given as `sigma`: its facts, borders and outliers."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from .._inputs.outliers import OutlierCheck
from ..ops._borders import find_borders, may_have_borders
from ..ops._colour import are_grey
from ..ops._crops import spread_crops
from .facts import MOST_CHANNELS, Facts, facts_of


@dataclass
class Inspection:
    """In two steps, so that `check_values` can read everything in one wait for the device."""

    content: str
    has_alpha: list[bool]  # For each image. A copy of its first channel stands in for alpha.
    outliers: OutlierCheck
    facts: tuple[Facts, ...] = ()  # Once it has judged.

    def measure(self, pixels: Tensor) -> list[Tensor]:
        crops = spread_crops(pixels[:, : MOST_CHANNELS + 2])
        return [crops, are_grey(pixels), self.outliers.measure(pixels)]

    def judge(self, pixels: Tensor, measured: list[np.ndarray]) -> Tensor | None:
        """Warn, and return the pixels that hold no reading."""
        crops, is_grey, flags = measured
        self.facts = tuple(
            facts_of(own[: pixels.shape[1] - alpha], bool(grey), self.content)
            for own, grey, alpha in zip(crops, is_grey, self.has_alpha, strict=True)
        )
        borders = find_borders(pixels) if may_have_borders(crops) else None
        borders = borders if borders is not None and borders.any() else None
        gaps = self.outliers.judge(pixels, crops, flags, borders)
        return borders if gaps is None else gaps if borders is None else gaps | borders
