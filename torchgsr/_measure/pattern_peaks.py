"""A quick look for stripes and periodic patterns, in the few crops that denoising reads anyway."""

import numpy as np

from ..ops._crops import SIDE

_RINGS = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE)) * SIDE
_RINGS = _RINGS.round().clip(max=SIDE // 2).astype(int)
_TAPER = np.outer(*[np.hanning(SIDE + 2)[1:-1]] * 2)
_LOWEST = 3  # Cycles a crop.
_SHOWS = 8.0  # The least height of a peak in the noisy picture.
_STAYS = 0.3  # The least share of its power that the result has.


def height_of_pattern(before: np.ndarray, after: np.ndarray, highest: float = 1.0) -> float:
    """The tallest peak that denoising kept, over the median of its ring of frequencies.

    Both are `(n, SIDE, SIDE)` crops. Only a peak that most of them have counts, and only up to
    the `highest` frequency, in cycles a pixel.
    """
    crops = np.stack([before, after]) / (abs(before).max() or 1)
    crops -= crops.mean((2, 3), keepdims=True)
    power = abs(np.fft.rfft2(crops * _TAPER)) ** 2 * (_RINGS >= _LOWEST)
    typical = np.median(power / ((power[0] * _RINGS**2).mean((1, 2), keepdims=True) + 1e-12), 1)
    rings = np.stack([np.median(typical[:, n == _RINGS], 1) for n in range(SIDE // 2 + 1)], 1)
    heights = typical / (rings[:, _RINGS] + 1e-3 * typical[0].mean() + 1e-30)
    is_kept = (heights[0] > _SHOWS) & (typical[1] > _STAYS * typical[0])
    return float(heights[1, is_kept & (highest * SIDE >= _RINGS)].max(initial=0))
