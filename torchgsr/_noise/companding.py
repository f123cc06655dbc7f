"""Data of many stops, such as HDR, on a scale that is logarithmic above a toe and linear below.

`asinh` is that scale (Lupton, Gunn and Szalay, 1999). On it, shadows weigh as much as highlights.
"""

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import constant
from ..ops._patches import box_sum
from .levels import variance_at
from .model import NoiseModel
from .noise import Noise

_WINDOW = 15  # The side over which the removed noise is averaged.
_KNOTS = 64

_evenly = constant(lambda: np.linspace(0, 1, _KNOTS))


def compress(images: Tensor, toe: float) -> Tensor:
    return (images / toe).asinh()


def expand(estimate: Tensor, compressed: Tensor, observed: Tensor | None, toe: float) -> Tensor:
    """The mean of the images, from an `estimate` of the mean of their `compressed` values.

    For symmetric noise n, the mean of sinh(x + n) is sinh(x) times that of cosh(n).
    """
    removed = (compressed - estimate).nan_to_num().clamp(-1, 1)
    excess = (removed if observed is None else removed * observed).cosh() - 1
    excess = box_sum(F.pad(excess, (_WINDOW // 2,) * 4), _WINDOW, _WINDOW) / _WINDOW**2
    return toe * estimate.sinh() * (1 + excess)


def expanded_noise(noise: Noise, toe: float) -> Noise:
    """In the image's own units, from what was measured on its compressed values."""
    knots = noise.brightness[..., :1].lerp(noise.limits[..., 1:] + 0.1, _evenly(noise.levels))
    return noise._replace(
        brightness=toe * knots.sinh(),
        levels=toe * knots.cosh() * variance_at(knots, noise).sqrt(),
        limits=toe * noise.limits.sinh(),
        spill=toe * noise.limits.cosh() * noise.spill,
        banding=toe * noise.banding,
    )


def compressed_noise(noise: Noise, toe: float) -> Noise:
    knots, limits = compress(noise.brightness, toe), compress(noise.limits, toe)
    levels, spill = noise.levels / toe / knots.cosh(), noise.spill / toe / limits.cosh()
    return noise._replace(
        brightness=knots, levels=levels, limits=limits, spill=spill, banding=noise.banding / toe
    )


def toe_of(model: NoiseModel) -> float:
    """The toe that a model of `expanded_noise` was measured with, or 0 for any other model."""
    knots = model.brightness[0]
    if len(knots) != _KNOTS or not model._is_estimate:
        return 0.0
    # Only with that toe are the compressed knots evenly spaced.
    toes = 2.0 ** (np.frexp(np.abs(knots).max())[1] - np.arange(1, 100))
    gaps = np.diff(np.arcsinh(knots / toes[:, None]))
    unevenness = np.ptp(gaps, axis=1) / (gaps.mean(1) + 1e-300)
    return float(toes[unevenness.argmin()]) if unevenness.min() < 0.01 else 0.0
