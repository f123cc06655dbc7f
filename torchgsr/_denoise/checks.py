"""The checks on a noise model that was measured, and on the result of filtering with a model."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .._core.checks import Check, checked
from .._core.context import Context
from .._core.verdict import Verdict
from .._measure.facts import MOST_CHANNELS
from .._measure.signal import Signal
from .._noise.model import UNSURE
from ..ops._crops import cells_of, spread_crops
from ..ops._device import read_together

_CELL = 16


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


class Change(NamedTuple):
    images: Tensor
    result: Tensor


class WithinLocalRange(Check[Change]):
    """The share of cells that changed by more than their whole range, which no noise explains."""

    name, limit = "change is within the local range", 0.04

    def measure(self, evidence: Change) -> Sequence[float]:
        crops = read_together(*(spread_crops(one[:, :MOST_CHANNELS]) for one in evidence))
        before, after = (cells_of(one / 4, _CELL) for one in crops)  # Differences cannot overflow.
        # Undoing a clip rightly goes past the limits, in cells that may be nearly flat.
        after = after.clip(before.min((1, 2), keepdims=True), before.max((1, 2), keepdims=True))
        ranges, changes = np.ptp(before, axis=2), np.abs(after - before).mean(2, dtype=float)
        return [float(share) for share in (~(changes <= ranges) & (ranges > 0)).mean(1)]

    def safer(self, evidence: Change, context: Context) -> Iterator[Tensor]:
        images, result = evidence
        planes = images.flatten(1, 2)
        highest, lowest = (sign * F.max_pool2d(sign * planes, 5, 1, 2) for sign in (1, -1))
        yield result.nan_to_num().clamp(lowest.view_as(images), highest.view_as(images))

    def doubt(self, verdict: Verdict) -> str:
        return (
            f"{verdict.first:.0%} of this image has far less noise than its model says, so the "
            "filter was held back there; pass a map of the noise as sigma, or denoise its parts "
            "one by one"
        )


def check_result(given: Signal, result: Tensor, context: Context) -> Tensor:
    """A `sigma` is the user's word, and checking it would make a GPU wait once more."""
    if given.sigma is not None or min(result.shape[-2:]) < _CELL:
        return result
    return checked(result, lambda x: Change(given.images, x), [WithinLocalRange()], context)
