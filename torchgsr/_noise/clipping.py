"""Noise that was cut off at black or white, which makes shadows and highlights too grey."""

import torch
from torch import Tensor

from ..ops._statistics import per_image
from .curve import TINY

_PILE = 0.002  # The share of pixels on a limit at which it surely is one.
_CLEAR = 2.5  # Levels from the limit, where clipping no longer narrows the noise.
_PHOTON_SLOPE = 0.6  # Of log variance against log brightness. Photon noise has 1, read noise 0.
# A signal on the limit has a mean this many levels inside it. The excess decays at this rate.
_EXCESS, _DECAY = 0.399, 2.32


def find_spill(piles: Tensor, limits: Tensor, brightness: Tensor, levels: Tensor) -> Tensor:
    """`(B, C, 2)`: the level of the noise that was cut off. `piles` are the shares on the limits.

    Photon counts pile up at zero too, but their variance goes on rising where read noise's ends.
    """
    height = (brightness - limits[..., :1]).clamp(min=TINY)
    slopes = 2 * (levels + TINY).log().diff() / (height.log().diff() + 1e-3)
    distance = (height / (_CLEAR * levels + TINY)).log()
    nearness = (-8 * distance.square()).softmax(2)
    slope = (slopes * (nearness[..., 1:] + nearness[..., :-1]).add(TINY).log().softmax(2)).sum(2)
    is_reached = torch.sigmoid(10 * distance[..., -1])
    low = (levels * nearness).sum(2) * (2 - 2 * slope / _PHOTON_SLOPE).clamp(0, 1) * is_reached
    return torch.stack([low, levels[..., -1]], 2) * (2 * piles / _PILE - 1).clamp(0, 1)


def unclip(means: Tensor, limits: Tensor, spill: Tensor) -> Tensor:
    """The signal whose clipped Gaussian noise has these means."""
    for end, inwards in enumerate((1, -1)):
        level = per_image(spill[..., end])
        inside = inwards * (means - per_image(limits[..., end]))
        beyond = (inside / level.clamp(min=1e-3) - _EXCESS).clamp(0, 9)
        excess = torch.minimum(_EXCESS * level * (-_DECAY * beyond).exp(), inside)
        means = means - inwards * excess * (level > 0)
    return means
