"""The one decision: which explanation of the fine detail to believe, and how much of it.

| Explanation | The noise is |
|---|---|
| floor | white and even, and no stronger than the calmest places allow |
| curve | white, and follows the brightness |
| correlated | all that the calm blocks hold, at every frequency |
| shaded | white, and changes across the frame |

Some cues count only together, so a few patterns, each a soft threshold on a weighted sum of cues,
join them. The odds and the gains are linear in both. The weights are in `_presets`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._presets.tables import read_table
from ..ops._device import constant, scalar
from ..ops._statistics import root
from . import fitted
from .blocks import TINY, times
from .clipping import find_spill
from .evidence import Evidence
from .noise import Noise
from .spectrum import noise_spectrum

EXPLANATIONS = FLOOR, CURVE, CORRELATED, SHADED = range(4)
# The finest frequencies miss some of a CT scanner's noise, and the calm blocks some of a camera's.
MOST_GAINS = 1.0, 1.35, 2.0, 1.0
_PAUSES = 0.0, 0.35, 0.0, 0.0  # How long each gain stays at 1, which is right for most noise.

_NEGLIGIBLE = 0.06  # A smaller share or gain is none, so that plain noise gets a plain model.
_VISIBLE = 0.01  # Of the image's range: a level at which a wrong guess would show.


class Belief(NamedTuple):
    shares: Tensor  # (B, 4), which add up to 1.
    gains: Tensor  # (B, 4): multiply each explanation's level.


class Weights(NamedTuple):
    """The first column of each is a constant."""

    patterns: Tensor  # (patterns, 1 + cues)
    outcomes: Tensor  # (8, 1 + cues + patterns)


_fitted = constant(
    lambda name: np.array([[*row.values()][1:] for row in read_table(name)]).T.copy()
)


def believe(cues: Tensor, weights: Weights | None = None) -> Belief:
    weights = weights or Weights(_fitted(cues, "patterns"), _fitted(cues, "outcomes"))
    patterns = _weighed(cues, weights.patterns).tanh()
    odds, sizes = _weighed(torch.cat([cues, patterns], 1), weights.outcomes).chunk(2, 1)
    # A little more than a sigmoid, so that it reaches both of its ends.
    gains = scalar(sizes, -_NEGLIGIBLE).add(sizes.sigmoid(), alpha=1 + 2 * _NEGLIGIBLE).clamp(0, 1)
    most, pauses = _ranges(cues)
    gains = gains * most
    return Belief(odds.softmax(1), (gains - pauses).maximum(gains.clamp(max=1)))


def _weighed(values: Tensor, weights: Tensor) -> Tensor:
    return weights[:, 0] + times(weights[:, 1:], values)


def explain(evidence: Evidence, belief: Belief, banding: Tensor) -> Noise:
    """The explanations' levels, mixed by their shares."""
    shares = torch.nn.functional.normalize((belief.shares - _NEGLIGIBLE).relu(), 1)
    amplitude = noise_spectrum(evidence.shape)
    size = amplitude.square().mean((1, 2, 3), keepdim=True).sqrt()
    sizes = torch.where(_is_correlated(size), size[:, 0, 0], scalar(size, 1))
    each = evidence.levels * (belief.gains * sizes)[:, None, :, None]
    parts = each * shares[:, None, :, None]
    levels, typical = parts.sum(2), parts.mean((1, 3))
    portions = (typical / (typical.sum(1, keepdim=True) + TINY))[..., None, None, None]

    one = scalar(size, 1)
    power = one.lerp(amplitude / size, portions[:, CORRELATED]).square()
    mean = power.mean((1, 2, 3), keepdim=True)
    levels = levels * mean[..., 0].sqrt()
    shading = one.lerp(evidence.shading, portions[:, SHADED])
    spill = find_spill(evidence.piles, evidence.limits, evidence.brightness, levels)
    channels, (brightness, levels) = levels.shape[:2], _with_ends(evidence.brightness, levels)
    return Noise(
        brightness,
        levels,
        power / mean,
        evidence.limits,
        spill,
        banding,
        levels.new_full(channels, fitted.LEEWAY),
        shading.expand(-1, levels.shape[1], -1, -1),
        _confidence(each.mean((1, 3)), belief.shares).expand(channels),
    )


def _with_ends(brightness: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Thin lines are up to twice as bright as their blocks. Past that, the level stays as it is."""
    first, last = levels[..., :1], levels[..., -1:]
    top = brightness[..., :1].lerp(brightness[..., -1:], 2)
    variance = last.square()
    highest = root(first.square().lerp(variance, 2).maximum(variance), may_be_negative=False)
    return torch.cat([brightness, top, top + 0.01], 2), torch.cat([levels, highest, highest], 2)


_ranges = constant(lambda: np.array([np.add(MOST_GAINS, _PAUSES), _PAUSES]))
_is_correlated = constant(lambda: np.array(EXPLANATIONS) == CORRELATED)


def _confidence(levels: Tensor, shares: Tensor) -> Tensor:
    """`(B, 1)`: 1, less how far the explanations that are believed disagree on the level."""
    mean = (shares * levels).sum(1, keepdim=True)
    disagreement = (shares * (levels - mean).abs()).sum(1, keepdim=True)
    return scalar(mean, 1).addcdiv(disagreement, mean + 2 * _VISIBLE, value=-1).relu().detach()
