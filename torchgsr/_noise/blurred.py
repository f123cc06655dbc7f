"""The noise in a blurred picture, at the frequencies where deblurring would amplify it most.

There the blur has removed the scene, so whatever is left is noise, of any kind.
"""

import torch
from torch import Tensor

from ..ops._device import constant
from ..ops._statistics import per_image, root
from .blocks import quantiles

_SIDE, _TILES = 24, 400
_CRITICAL, _WIDTH = 0.08, 0.6  # The blur's gain that matters most, and a range of its logarithm.
_ENOUGH = 0.03  # The share of frequencies that must be so weak.
_CALMEST, _SHORTFALL = (
    0.3,
    0.85,
)  # A quantile of the tiles, and how far under the mean noise has it.
_MOST_RISE = 2  # Correlated noise calls for more than its level there, by up to this factor.

_window = constant(
    lambda: (lambda line: line[:, None] * line)(torch.hann_window(_SIDE, device="cpu").double())
)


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
    log_gain = (_spectra(response).mean(1) + 1e-12).log() / 2
    weights = (
        -0.5 * ((log_gain - torch.log(log_gain.new_full((), _CRITICAL))) / _WIDTH).square()
    ).exp()
    scale = per_image(y.detach().flatten(1).abs().amax(1)).clamp(min=torch.finfo(y.dtype).tiny)
    power = (_spectra(y / scale) * weights[:, None]).sum(2) / (weights.sum(1, keepdim=True) + 1e-12)
    level = per_image(root(quantiles(power, (power > 0) + 1e-9, _CALMEST) / _SHORTFALL)) * scale
    trust = per_image(weights.mean(1) / _ENOUGH).clamp(max=1)
    return usual.lerp(usual.maximum(level).minimum(_MOST_RISE * level), trust)
