"""The noise network, the only learned part of the package. It chooses the noise model.

It is an ensemble of perceptrons, each with one hidden layer of tanh units and a skip connection,
which `benchmarks/tuning/network.py` trains. From the features, each gives a share and a gain for
each of the four models in `candidates.py`. It never sees or makes a pixel.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._presets.tables import read_table
from ..ops._device import constant, scalar, times

MEMBERS = 4

# The finest frequencies miss some of a CT scanner's noise, and smooth blocks some of a camera's.
_MOST_GAINS = 1.0, 1.35, 2.0, 1.0
_DEAD_ZONES = 0.0, 0.35, 0.0, 0.0  # A dead zone at a gain of 1, which suits most noise.
_LEAST_GAIN = 0.25  # A smaller one would remove next to nothing, so the filter need not run.
_STRETCH = 0.06  # Of the sigmoid past 0 and 1, so that a gain can reach both of its ends.


# How far one member can hold a candidate back. Only correlated noise does much harm if it is wrong.
_vetoes = constant(lambda: np.array([0, 0, 0.5, 0]))


class Prediction(NamedTuple):
    """Those of single members of the ensemble have an axis for the members before the last."""

    shares: Tensor  # (B, 4), which add up to 1.
    gains: Tensor  # (B, 4): multiply each candidate's level.

    def mean(self) -> "Prediction":
        """Of the members. Each one's gain counts as much as its share."""
        shares = self.shares.mean(1) + 1e-12
        agreed = shares.lerp(self.shares.amin(1), _vetoes(shares))
        gains = (self.shares * self.gains).mean(1) / shares * (agreed / shares)
        return Prediction(shares, torch.nn.functional.threshold(gains, _LEAST_GAIN, 0))


class Weights(NamedTuple):
    """The first column of each layer is its bias."""

    hidden: Tensor  # (members, units, 1 + features)
    output: Tensor  # (members, 8, 1 + features + units)


@constant
def _trained(layer: str) -> np.ndarray:
    rows = np.array([[*row.values()][2:] for row in read_table(f"network_{layer}")])
    return rows.reshape(MEMBERS, -1, rows.shape[1]).swapaxes(1, 2).copy()


_gain_ranges = constant(lambda: np.array([np.add(_MOST_GAINS, _DEAD_ZONES), _DEAD_ZONES]))


def predict(
    features: Tensor,
    weights: Weights | None = None,
    product: Callable[[Tensor, Tensor], Tensor] = times,
) -> Prediction:
    """Each member's, from `(B, 1 or members, features)`. Training passes a quicker `product`."""
    hidden, output = weights or (_trained(features, layer) for layer in Weights._fields)
    units = (hidden[..., 0] + product(hidden[..., 1:], features)).tanh()
    inputs = torch.cat([features.expand(-1, len(hidden), -1), units], 2)
    logits, sizes = (output[..., 0] + product(output[..., 1:], inputs)).chunk(2, 2)
    gains = scalar(sizes, -_STRETCH).add(sizes.sigmoid(), alpha=1 + 2 * _STRETCH).clamp(0, 1)
    most, dead_zones = _gain_ranges(features)
    gains = gains * most
    return Prediction(logits.softmax(2), (gains - dead_zones).maximum(gains.clamp(max=1)))
