"""The checks on a noise model that was measured, and on the result of filtering with a model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .._core.checks import Check, checked
from .._core.context import Context
from .._core.verdict import Verdict
from .._measure.facts import MOST_CHANNELS, Facts
from .._measure.pattern_peaks import height_of_pattern
from .._measure.signal import Signal
from .._noise.model import UNSURE
from ..ops._colour import dct_matrix
from ..ops._crops import SIDE, cells_of, spread_crops
from ..ops._device import read_together

_CELL = 16
# Each axis of a crop, and the shape of the third differences along it.
_AXES = (-2, (SIDE - 3, SIDE)), (-1, (SIDE, SIDE - 3))
# By a colour mosaic's period: the frequency up to which a peak is not the mosaic's own. A halftone
# screen can pass for X-Trans, but is coarser.
_UNDER_MOSAIC = {1: 1.0, 6: 0.26}
_MOSTLY, _LEAST_CROPS = 0.75, 4  # The share of a crop that must be data, and how many such.


class NoiseIsKnown(Check[float]):
    """1 less the model's confidence."""

    name, limit = "noise is told from texture", 1 - UNSURE

    def measure(self, evidence: float) -> Sequence[float]:
        return [1 - evidence]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "it is hard to tell noise from texture in this image, so the result may have lost "
            "detail or kept noise; pass sigma, or estimate_noise of a plainer picture from the "
            "same camera (--sigma on the command line)"
        )


class IsNotDithered(Check[bool]):
    name, limit = "no dithering", 0.0

    def measure(self, evidence: bool) -> Sequence[float]:
        return [float(evidence)]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "this image is made of only a few colours, as a GIF or a dithered print is, so it was "
            "left as it is; to smooth it anyway, pass sigma (--sigma on the command line)"
        )


@dataclass(frozen=True)
class Change:
    images: Tensor
    result: Tensor

    @cached_property
    def crops(self) -> list[np.ndarray]:
        """Of both, at a quarter of their values, so that differences cannot overflow."""
        both = (spread_crops(one[:, :MOST_CHANNELS]) for one in (self.images, self.result))
        return [one / 4 for one in read_together(*both)]


@dataclass
class ChromaIsSmooth(Check[Change]):
    """The share of chroma's finest detail that was kept unfiltered, as luma does not explain it.

    With much of it, the scene has sharp colour, or its chroma is noisier than the model says.
    """

    name, limit = "chroma needs no passes at full size", 0.06
    is_guided: list[bool]  # For each image, whether its chroma came from half size.
    with_full_chroma: Callable[[Context], Tensor]

    def measure(self, evidence: Change) -> Sequence[float]:
        images = zip(self.is_guided, *evidence.crops, strict=True)
        return [_kept_chroma(before, after) if own else 0.0 for own, before, after in images]

    def safer(self, evidence: Change, context: Context) -> Iterator[Tensor]:
        self.is_guided = [False] * len(self.is_guided)
        yield self.with_full_chroma(context)

    def doubt(self, verdict: Verdict) -> None:
        return None


def _kept_chroma(before: np.ndarray, after: np.ndarray) -> float:
    """From one image's crops. Third differences show next to nothing that came from half size."""
    both = np.stack([before[:3], after[:3]]).astype(float)
    both = np.tensordot(dct_matrix(3), both / (np.abs(both).max() or 1), (1, 1))
    removed = np.mean((both[1:, 0] - both[1:, 1]) ** 2)
    finest = [cells_of(np.diff(both, 3, axis).reshape(6, -1, *shape), 8) for axis, shape in _AXES]
    (given_luma, luma), *chromas = np.concatenate(finest, 1).reshape(3, 2, -1, 64)
    slopes = (chromas * luma).sum(3, keepdims=True) / ((luma**2).sum(1, keepdims=True) + 1e-30)
    given, left = (chromas - slopes * luma).swapaxes(0, 1)
    # A JPEG has no such detail at all, so it counts only beside the noise that was removed.
    kept = (given * left).mean((0, 2)) / ((given**2).mean((0, 2)) + 2 * removed + 1e-30)
    # Where the passes took next to nothing off luma, they would not change chroma either.
    luma_kept = (given_luma * luma).mean(1) / ((given_luma**2).mean(1) + 1e-30)
    return float((kept.clip(0, 1) * (4 * (1 - luma_kept)).clip(0, 1)).mean())


class WithinLocalRange(Check[Change]):
    """The share of cells that changed by more than their whole range, which no noise explains."""

    name, limit = "change is within the local range", 0.04

    def measure(self, evidence: Change) -> Sequence[float]:
        before, after = (cells_of(one, _CELL) for one in evidence.crops)
        # Undoing a clip rightly goes past the limits, in cells that may be nearly flat.
        after = after.clip(before.min((1, 2), keepdims=True), before.max((1, 2), keepdims=True))
        ranges, changes = np.ptp(before, axis=2), np.abs(after - before).mean(2, dtype=float)
        return [float(share) for share in (~(changes <= ranges) & (ranges > 0)).mean(1)]

    def safer(self, evidence: Change, context: Context) -> Iterator[Tensor]:
        images, result = evidence.images, evidence.result
        planes = images.flatten(1, 2)
        highest, lowest = (sign * F.max_pool2d(sign * planes, 5, 1, 2) for sign in (1, -1))
        yield result.nan_to_num().clamp(lowest.view_as(images), highest.view_as(images))

    def doubt(self, verdict: Verdict) -> str:
        return (
            f"{verdict.first:.0%} of this image has far less noise than its model says, so the "
            "filter was held back there; pass a map of the noise as sigma, or denoise its parts "
            "one by one"
        )


@dataclass
class NoPatternStays(Check[Change]):
    name, limit = "no fixed pattern stays", 28.0
    is_always_told = True
    facts: Sequence[Facts]
    observed: Tensor | None

    def measure(self, evidence: Change) -> Sequence[float]:
        lumas = [one.mean(1, float).reshape(len(one), -1, SIDE, SIDE) for one in evidence.crops]
        highest = [_UNDER_MOSAIC.get(one.period, 0.0) for one in self.facts]
        counted = np.ones(lumas[0].shape[:2], bool)
        if self.observed is not None:  # The guesses in a wide hole have the grid of a pyramid.
            seen = spread_crops(self.observed.expand_as(evidence.images)[:, :1])
            counted = read_together(seen)[0].reshape(lumas[0].shape).mean((2, 3)) > _MOSTLY
        return [
            height_of_pattern(before[own], after[own], top) if own.sum() >= _LEAST_CROPS else 0.0
            for before, after, own, top in zip(
                *lumas, counted, highest or repeat(1.0), strict=False
            )
        ]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "this image has stripes or a periodic pattern, which denoising keeps; unless they "
            "belong to the scene, call remove_pattern first (torchgsr remove-pattern)"
        )


def check_result(given: Signal, result: Tensor, chroma: ChromaIsSmooth, context: Context) -> Tensor:
    """A given `sigma` is trusted, since checking it would make a GPU wait once more."""
    if given.sigma is not None or given.is_unread or min(result.shape[-2:]) < _CELL:
        return result
    checks: list[Check[Change]] = [*[chroma] * any(chroma.is_guided), WithinLocalRange()]
    if min(result.shape[-2:]) >= 2 * SIDE:
        checks.append(NoPatternStays(given.facts, given.observed))
    return checked(result, lambda x: Change(given.images, x), checks, context)
