"""The hazards of the network's choice, and the gentle model that takes over if harm is likely.

A network extrapolates without saying so. So the hazards are logistic regressions, which
`benchmarks/tuning/hazard.py` fits to networks that were trained without whole kinds of picture.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._presets.tables import read_table
from ..ops._device import constant, scalar, times
from .candidates import CANDIDATES, CORRELATED, FLOOR
from .features import Features
from .mixture import VISIBLE
from .network import Prediction, predict

HAZARDS = HARM, MISS = range(2)  # Making the picture worse, and leaving much of its noise.

_GENTLE_GAIN = 0.6  # Of the floor, which is the least noise that the picture may have.
_FALLBACK_START, _FALLBACK_WIDTH = 0.85, 0.1  # In the hazard of harm. The warning starts earlier.
_SOME = 0.2  # The share of correlated noise from which the fallback is complete.
_NEAREST = 0.3  # A floor on the distance from a cluster.


class Signs(NamedTuple):
    """What the regressions see besides the features. Each is `(B, 1)`."""

    level: Tensor  # The log of the noise that would be removed, over the image's range.
    disagreement: Tensor  # How far the members' own log levels lie from that.
    novelty: Tensor  # The log distance from the nearest cluster of noisy training pictures.
    evenness: Tensor  # Near 1 with no edges and no colour in the detail, as in sand or clouds.


_LEVELS = [
    Features._fields.index("noise_over_range" if one == CORRELATED else "floor_over_range")
    for one in CANDIDATES
]
_levels = constant(lambda: np.array(_LEVELS))
_table = constant(lambda name: np.array([[*row.values()][1:] for row in read_table(name)], float))
_gentle = constant(lambda: np.stack([np.equal(CANDIDATES, FLOOR), np.full(4, _GENTLE_GAIN)]))


def signs_of(features: Tensor, members: Prediction, clusters: Tensor) -> Tensor:
    """`(B, signs + features)`. `clusters` holds the features' spreads, and then the centres."""
    sizes, named = (
        features.index_select(1, _levels(features)).exp(),
        Features(*features.split(1, 1)),
    )
    levels = (times(members.shares * members.gains, sizes) + VISIBLE).log()
    level = levels.mean(1, keepdim=True)
    distances = vector_norm((features[:, None] - clusters[1:]) / clusters[0], dim=2)
    colourfulness = named.is_colour.mul(1.5).sub(named.luma_over_chroma).clamp(0, 1)
    signs = Signs(
        level,
        disagreement=vector_norm(levels - level, dim=1, keepdim=True),
        novelty=distances.amin(1, keepdim=True).clamp(min=_NEAREST).log(),
        evenness=(named.edges.add(colourfulness, alpha=0.4) * -8).exp(),
    )
    return torch.cat([*signs, features], 1)


def hazards_of(signs: Tensor, coefficients: Tensor) -> Tensor:
    """`(B, hazards)`. `coefficients` has a column for each, with the intercept first."""
    return (coefficients[0] + times(coefficients[1:].mT, signs)).sigmoid()


def with_fallback(prediction: Prediction, hazards: Tensor) -> Prediction:
    """Gradually, so that a slight change to a picture cannot change its result by much.

    A choice of white noise stays: that is near the floor already, and seldom does much harm.
    """
    start = scalar(hazards, -_FALLBACK_START / _FALLBACK_WIDTH)
    share = start.add(hazards[:, HARM], alpha=1 / _FALLBACK_WIDTH)
    share = share.minimum(prediction.shares[:, CORRELATED] / _SOME).clamp(0, 1)[:, None, None]
    return Prediction(*torch.stack(prediction, 1).lerp(_gentle(hazards), share).unbind(1))


def with_some_floor(prediction: Prediction) -> Prediction:
    """At least the gentle model's, for a task that is harmed most by too low a level."""
    return prediction._replace(gains=prediction.gains.maximum(_gentle(prediction.gains).prod(0)))


def predict_with_hazards(features: Tensor) -> tuple[Prediction, Tensor]:
    """By the bundled network and regressions."""
    members = predict(features[:, None])
    signs = signs_of(features, members, _table(features, "network_clusters"))
    hazards = hazards_of(signs, _table(features, "network_hazard"))
    has_detail = Features(*features.split(1, 1)).usable > 1e-6  # A blank image has no hazard.
    return members.mean(), hazards * has_detail
