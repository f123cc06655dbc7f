"""The checks on a mask, and on what its holes were filled with."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import Check, checked
from .._core.context import Context
from .._core.verdict import Verdict
from ..ops._crops import spread_crops
from ..ops._device import read_together
from ..ops._pyramid import blank_holes, fill_holes


class Filled(NamedTuple):
    images: Tensor  # As they came, with whatever their holes held.
    observed: Tensor
    result: Tensor


class MaskIsNotInverted(Check[Filled]):
    """1 if what the mask keeps is blank, and what it hides is not."""

    name, limit = "the mask keeps the picture", 0.0

    def measure(self, evidence: Filled) -> Sequence[float]:
        images, observed = spread_crops(evidence.images), spread_crops(evidence.observed)
        crops, is_kept = read_together(images, observed.expand_as(images))
        pairs = zip(crops, is_kept > 0, strict=True)
        return [float(_is_blank(own, kept) and not _is_blank(own, ~kept)) for own, kept in pairs]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the pixels that the mask keeps are all alike, and its holes hold a picture, so the "
            "mask may be inverted; it is non-zero where the image is observed, so pass mask == 0"
        )


def _is_blank(channels: np.ndarray, chosen: np.ndarray) -> bool:
    pairs = zip(channels, chosen & np.isfinite(channels), strict=True)
    return all((own[some] == own[some][:1]).all() for own, some in pairs)


class NoOvershoot(Check[Filled]):
    """How far the result goes outside the range of the observed pixels, over that range."""

    name, limit = "holes are filled within the picture's range", 0.5

    def measure(self, evidence: Filled) -> Sequence[float]:
        seen = blank_holes(evidence.images, evidence.observed)
        both = (one.detach().flatten(1) for one in (seen, evidence.result))
        ends = (torch.stack(torch.aminmax(one, dim=1)) for one in both)
        (low, high), (least, most) = (one.astype(float) / 4 for one in read_together(*ends))
        beyond = np.maximum(low - least, most - high)
        return [float(one) for one in beyond / np.where(high > low, high - low, np.inf)]

    def safer(self, evidence: Filled, context: Context) -> Iterator[Tensor]:
        images, observed, result = evidence
        yield fill_holes(result.where(result.isfinite(), images), observed)

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the holes were filled with values far outside the picture's, so they were filled "
            "smoothly instead; if the picture is noisy, pass sigma=None"
        )


def check_filling(images: Tensor, observed: Tensor, result: Tensor, context: Context) -> Tensor:
    checks = MaskIsNotInverted(), NoOvershoot()
    return checked(result, lambda x: Filled(images, observed, x), checks, context)
