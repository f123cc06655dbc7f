"""The checks on a picture from which a pattern was taken out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from .._core.checks import Check
from .._core.context import Context
from .._core.verdict import Verdict
from ..ops._device import read
from ..ops._local import blur, repeated
from .direction import strongest_direction
from .fitting import gradients, normalised_gradients

_CELL = 16
_SIGNIFICANT = 3.0  # In standard errors.
_VISIBLE = 0.01  # Of the mean power of the gradients.


class BeforeAfter(NamedTuple):
    """`(1, C, T, H, W)`."""

    images: Tensor
    result: Tensor

    def roughening(self) -> Tensor:
        """How far each cell's gradients grew, in standard errors. Flat areas count most."""
        both = gradients(self.images[0]), gradients(self.result[0])
        powers = [one.square().sum((0, 1)) for one in (*both, both[0] - both[1])]
        local = blur(powers[0] + powers[1], 2) + _VISIBLE * powers[0].mean() + 1e-20
        before, after, removed = (
            F.avg_pool2d(one / local, _CELL, ceil_mode=True) for one in powers
        )
        return (after - before) * _CELL / (2 * (removed * before).sqrt() + _VISIBLE * _CELL)


class IsNotTheScene(Check[bool]):
    name, limit = "stripes are told from the scene", 0.0

    def measure(self, evidence: bool) -> Sequence[float]:
        return [float(not evidence)]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the stripes that were removed are faint and fade, as waves or tree trunks do, so they "
            'may be part of the scene; look at the result, or pass kind="stripes" if they are not'
        )


class AddsNoPattern(Check[BeforeAfter]):
    """The share of cells that became rougher. There the pattern was absent, and is now printed."""

    name, limit = "no pattern is added", 0.03

    def measure(self, evidence: BeforeAfter) -> Sequence[float]:
        return [read((~(evidence.roughening() <= _SIGNIFICANT)).float().mean())]

    def safer(self, evidence: BeforeAfter, context: Context) -> Iterator[Tensor]:
        images, result = evidence
        # The mean of neighbouring cells is surer than each alone.
        cells = (~(blur(evidence.roughening()) <= 0)).to(images)
        share = repeated(cells, _CELL)
        share = blur(share[:, : images.shape[3], : images.shape[4]], 8)
        yield result.nan_to_num().lerp(images, share)

    def doubt(self, verdict: Verdict) -> str:
        return (
            f"the pattern is missing from {verdict.first:.0%} of this image, which was left as it "
            "is; if it is part of the scene, keep the input, or else crop to where it is"
        )


class NoStripesRemain(Check[BeforeAfter]):
    """The result's ridge score, if the input's strongest stripes lay in the same direction."""

    name, limit = "no stripes remain", 2.8

    def measure(self, evidence: BeforeAfter) -> Sequence[float]:
        found = (strongest_direction(normalised_gradients(one[0], None)) for one in evidence)
        (before, _), (after, score) = found
        return [score if after.is_near(before) else 0.0]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "stripes remain in the result; unless they are the scene's own, pass smaller parts of "
            "the image, in which they are straight"
        )
