"""The noise in a blurred picture, at the frequencies where deblurring would amplify it most.

There the blur has removed the scene, so whatever is left is noise, of any kind.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..ops._device import constant
from ..ops._statistics import per_image, root
from .blocks import quantiles

_SIDE, _TILES = 24, 400
_CRITICAL, _WIDTH = 0.05, 0.6  # The blur's gain that matters most, and a range of its logarithm.
_PASSED = 0.3  # A gain at which the scene outweighs the noise.
_LEAST_NOISE = 0.35  # Of the power at the critical gain.
_ENOUGH = 0.03  # The share of frequencies that must be so weak.
# A quantile of the tiles, and how far under the mean noise has it.
_CALMEST, _SHORTFALL = 0.3, 0.8
_MOST_RISE = 2.5  # Correlated noise calls for more than its level there, by up to this factor.

_window = constant(lambda: np.outer(np.hanning(_SIDE + 2)[1:-1], np.hanning(_SIDE + 2)[1:-1]))


@constant
def _scene() -> NDArray[Any]:
    """The power of a typical scene, which falls with the square of the frequency."""
    squares = np.fft.fftfreq(_SIDE)[:, None] ** 2 + np.fft.rfftfreq(_SIDE) ** 2
    return np.asarray(1 / (squares.ravel() + _SIDE**-2))


def _spectra(images: Tensor) -> Tensor:
    """`(B, tiles, frequencies)` of luma, in which white noise has its variance."""
    luma = images[:, :, images.shape[2] // 2].sum(1) / images.shape[1] ** 0.5
    step = max(int((luma[0].numel() / _TILES) ** 0.5), _SIDE // 4) | 1
    tiles = luma.unfold(1, _SIDE, step).unfold(2, _SIDE, step).flatten(1, 2)
    window = _window(images)
    tiles = (tiles - tiles.mean((2, 3), keepdim=True)) * window
    return (
        torch.view_as_real(torch.fft.rfft2(tiles)).square().sum(4).flatten(2)
        / window.square().sum()
    )


def level_behind_blur(y: Tensor, response: Tensor, usual: Tensor) -> Tensor:
    """`(B, 1, 1, 1, 1)`. `usual` is the level that `y` would be denoised at.

    `response` is what the operator makes of white noise of level 1, over its gain for flat scenes.
    """
    if min(y.shape[-2:]) < _SIDE:
        return usual
    gains = _spectra(response).mean(1, keepdim=True) + 1e-12
    critical, passed = (_around(gains, gain) for gain in (_CRITICAL, _PASSED))
    scale = per_image(y.detach().flatten(1).abs().amax(1)).clamp(min=torch.finfo(y.dtype).tiny)
    spectra, expected = _spectra(y / scale), gains * _scene(y)
    power, seen = (_weighted(spectra, band) for band in (critical, passed))
    # What still gets through of the scene follows from what the stronger frequencies show of it.
    scene = seen * _weighted(expected, critical) / (_weighted(expected, passed) + 1e-12)
    noise = (power - scene).maximum(_LEAST_NOISE * power)
    level = per_image(root(quantiles(noise, (power > 0) + 1e-9, _CALMEST) / _SHORTFALL)) * scale
    trust = per_image(critical.mean((1, 2)) / _ENOUGH).clamp(max=1)
    return usual.lerp(usual.maximum(level).minimum(_MOST_RISE * level), trust)


def _around(gains: Tensor, amplitude: float) -> Tensor:
    return (-0.5 * ((gains.log() / 2 - math.log(amplitude)) / _WIDTH).square()).exp()


def _weighted(spectra: Tensor, weights: Tensor) -> Tensor:
    return (spectra * weights).sum(2) / (weights.sum(2) + 1e-12)
