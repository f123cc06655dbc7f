"""The noise model, as a mixture of the four candidates in the shares that the network gave."""

import numpy as np
import torch
from torch import Tensor

from ..ops._device import constant, scalar
from ..ops._statistics import root
from . import fitted
from .blocks import EPSILON
from .candidates import CANDIDATES, CORRELATED, SHADED, Candidates
from .clipping import find_spill
from .network import Prediction
from .noise import Noise
from .spectrum import noise_spectrum

_LEAST_SHARE = 0.06  # A smaller one is dropped, so that white noise gets a white model.
VISIBLE = 0.01  # Of the image's range: a level at which a wrong estimate would show.


def mix_candidates(candidates: Candidates, prediction: Prediction, banding: Tensor) -> Noise:
    shares = torch.nn.functional.normalize((prediction.shares - _LEAST_SHARE).relu(), 1)
    amplitude = noise_spectrum(candidates.shape)
    size = amplitude.square().mean((1, 2, 3), keepdim=True).sqrt()
    sizes = torch.where(_is_correlated(size), size[:, 0, 0], scalar(size, 1))
    each = candidates.levels * (prediction.gains * sizes)[:, None, :, None]
    parts = each * shares[:, None, :, None]
    levels, typical = parts.sum(2), parts.mean((1, 3))
    portions = (typical / (typical.sum(1, keepdim=True) + EPSILON))[..., None, None, None]

    one = scalar(size, 1)
    power = one.lerp(amplitude / size, portions[:, CORRELATED]).square()
    mean = power.mean((1, 2, 3), keepdim=True)
    levels = levels * mean[..., 0].sqrt()
    shading = one.lerp(candidates.shading, portions[:, SHADED])
    spill = find_spill(candidates.clipped_shares, candidates.limits, candidates.brightness, levels)
    channels, (brightness, levels) = levels.shape[:2], _extrapolated(candidates.brightness, levels)
    spectrum, leeway = power / mean, scalar(levels, fitted.LEEWAY).expand(channels)
    limits, shading = candidates.limits, shading.expand(-1, levels.shape[1], -1, -1)
    confidence = _confidence(each.mean((1, 3)), prediction.shares).expand(channels)
    return Noise(brightness, levels, spectrum, limits, spill, banding, leeway, shading, confidence)


def _extrapolated(brightness: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Extend the curve to twice its range, for lines brighter than their blocks; then hold it."""
    first, last = levels[..., :1], levels[..., -1:]
    top = brightness[..., :1].lerp(brightness[..., -1:], 2)
    variance = last.square()
    highest = root(first.square().lerp(variance, 2).maximum(variance), may_be_negative=False)
    return torch.cat([brightness, top, top + 0.01], 2), torch.cat([levels, highest, highest], 2)


_is_correlated = constant(lambda: np.array(CANDIDATES) == CORRELATED)


def _confidence(levels: Tensor, shares: Tensor) -> Tensor:
    """`(B, 1)`: 1 minus the relative mean absolute deviation of the candidates' levels."""
    mean = (shares * levels).sum(1, keepdim=True)
    disagreement = (shares * (levels - mean).abs()).sum(1, keepdim=True)
    return scalar(mean, 1).addcdiv(disagreement, mean + 2 * VISIBLE, value=-1).relu().detach()
