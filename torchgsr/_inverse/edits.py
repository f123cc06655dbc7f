"""What was drawn on a JPEG after it was decoded: blocks that no file could decode to."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.checks import Check
from .._core.context import Context
from .._core.verdict import Verdict
from ..ops._device import read
from ..ops._jpeg import SIDE, Coding, Plane, from_ycbcr, to_ycbcr
from ..ops._pyramid import extend
from ..ops._statistics import median
from .unmeasured import dilated

# A block was edited if its distance from what a file decodes to is over all three of these.
_CLIPPING = 0.6  # Times the root of the mean step, to allow for the decoder's clipping.
_LATER = 0.25  # Times the mean step of a later coding, to allow for its rounding.
_TYPICAL = 4.0  # Times the median distance, to allow for an unknown decoder.

_BESIDE = 0.4  # Next to an edited block, this share of the limit is enough.


def edited_pixels(y: Tensor, coding: Coding, later: Coding | None) -> Tensor:
    """A mask for each of Y, Cb and Cr, from `(1, C, 1, H, W)` values of 0 to 255."""
    masks = []
    for number, misses in enumerate(coding.misses(y.detach())):
        plane = coding.planes[number]
        limit = _CLIPPING * plane.steps_on(y).mean().sqrt()
        limit = limit.maximum(_TYPICAL * median(misses.flatten()))
        if later is not None:
            limit = limit.maximum(_LATER * later.planes[number].steps_on(y).mean())
        misses = _of_whole_blocks(misses, plane, y.shape[-2:])
        blocks = dilated(misses > limit) & (misses > _BESIDE * limit)
        masks.append(_as_pixels(blocks, plane, y.shape[-2:]))
    return torch.cat(masks, 1) | masks[0]  # An edit in luma is one in chroma too.


def _of_whole_blocks(misses: Tensor, plane: Plane, size: Sequence[int]) -> Tensor:
    """A block that the frame cuts is always far off, so it takes its neighbour's distance."""
    for dim, factor, before, length in zip(
        (-2, -1), plane.factors, plane.overhang, size, strict=True
    ):
        first, last = int(before > 0), int((before + length) % (SIDE * factor) > 0)
        if (whole := misses.shape[dim] - first - last) < 1:
            return torch.zeros_like(misses)
        misses = extend(misses.narrow(dim, first, whole), dim, first, last)
    return misses


def _as_pixels(blocks: Tensor, plane: Plane, size: Sequence[int]) -> Tensor:
    for dim, factor, before, length in zip(
        (-2, -1), plane.factors, plane.overhang, size, strict=True
    ):
        blocks = blocks.repeat_interleave(SIDE * factor, dim).narrow(dim, before, length)
    return blocks


@dataclass
class Edits(Check[Tensor]):
    """The largest change to an edited block, in grey levels."""

    name, limit = "edits", 0.5
    images: Tensor
    edited: Sequence[Tensor | None]  # For each image. Any alpha has no mask, and does not change.
    scale: float  # From the images' units to grey levels.

    def measure(self, evidence: Tensor) -> Sequence[float]:
        return read(self.scale * self._change_to_edits(evidence.detach()).abs().flatten(1).amax(1))  # type: ignore[no-any-return]

    def safer(self, evidence: Tensor, context: Context) -> Iterator[Tensor]:
        yield evidence - self._change_to_edits(evidence)

    def doubt(self, verdict: Verdict) -> None:
        return None

    def _change_to_edits(self, result: Tensor) -> Tensor:
        change = torch.zeros_like(result)
        for number, mask in enumerate(self.edited):
            if mask is not None:
                own = slice(number, number + 1), slice(mask.shape[1])
                change[own] = from_ycbcr(to_ycbcr(result[own] - self.images[own]) * mask)
        return change
