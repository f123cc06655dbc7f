"""A notch filter for waves whose strength varies, as a halftone screen's does with the tone.

Each peak then has sidebands, which are the picture's own spectrum moved there. Wiener's filter
takes out of each frequency the share that the sidebands have in it.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._convolution import fast_length
from ..ops._device import constant, read
from ..ops._local import blur, local_mean, ramp
from ..ops._statistics import median
from .fitting import to_channels, to_components
from .waves import Waves, around, ring, taper

_NEAR, _FAR = 2, 7  # The cycles round a peak in which its sidebands are measured.
_FALL = 2.4  # A picture's power falls as this power of the frequency.
_CLEAR = 3.0  # Sidebands must be this many times the scene's power.
_RINGS, _QUIET = 64, 0.3  # The scene's power is this quantile of each ring of frequencies.
_CORNER = 0.71  # The highest frequency, √½ cycles a pixel.
_BEYOND_DETAIL = 0.5, 0.9  # Of the ruling: where a print has less detail, and none.
_MARGIN, _EXTENSIONS = 32, 4

_as_tensor = constant(lambda values: np.array(values, float))


def without_sidebands(frames: Tensor, waves: Waves) -> Tensor:
    """`(C, T, H, W)`, from which the waves themselves have been subtracted."""
    planes = to_components(frames)
    spectra = (torch.fft.fft2(taper(one - one.mean((1, 2), True))) for one in planes.unbind(1))
    power = sum(one.abs().square() for one in spectra)
    assert isinstance(power, Tensor)
    canvas = [fast_length(side + _MARGIN) for side in waves.size]
    if (share := _share_of_sidebands(power, waves, canvas)) is None:
        return frames
    (height, width), detail = waves.size, planes - local_mean(planes, 3)
    extended = F.pad(detail, (0, canvas[1] - width, 0, canvas[0] - height))
    for _ in range(_EXTENSIONS):  # The screen goes on past the borders, and is filled in there.
        extended[..., :height, :width] = detail
        extended = torch.fft.irfft2(torch.fft.rfft2(extended) * share[:, None], canvas)
    return frames - to_channels(extended[..., :height, :width])


def _share_of_sidebands(power: Tensor, waves: Waves, canvas: list[int]) -> Tensor | None:
    size, offsets = _as_tensor(power, waves.size), ring(_NEAR, _FAR, power)
    peaks, rings = waves.frequencies / size, _scene_power(power)

    def scene_at(radii: Tensor) -> Tensor:
        place = (radii * _RINGS / _CORNER - 0.5).clamp(0, _RINGS - 1.001)
        lower = place.long()
        return rings[:, lower].log().lerp(rings[:, lower + 1].log(), place - lower).exp()

    def fall(distances: Tensor) -> Tensor:
        return distances.hypot(1 / size.min()) ** -_FALL

    seen, scene = around(power, waves.frequencies, offsets), scene_at(peaks.norm(dim=1))
    strengths = median(seen / fall((offsets / size).norm(dim=1)))
    strengths *= (1 - _CLEAR * scene / median(seen)).clamp(min=0)
    if not any(has_sidebands := read(strengths.amax(0) > 0)):
        return None
    down = torch.fft.fftfreq(canvas[0], device=power.device)[:, None].to(power)
    across = torch.fft.rfftfreq(canvas[1], device=power.device).to(power)
    sidebands = power.new_zeros(len(power), len(down), len(across))
    for number in (n for n, is_there in enumerate(has_sidebands) if is_there):
        for peak in (peaks[number], -peaks[number]):
            rows, cols = ((one + 0.5) % 1 - 0.5 for one in (down - peak[0], across - peak[1]))
            sidebands += strengths[:, number, None, None] * fall(rows.hypot(cols))
    radii = down.hypot(across)
    share = sidebands / (sidebands + scene_at(radii))
    if (ruling := _ruling(peaks, strengths.sum(0))) is None:
        return share
    # A print holds no detail as fine as its screen, so there whatever stands out is the screen.
    smooth = blur(F.pad(power, (4,) * 4, "circular"), 4)[:, 4:-4, 4:-4]
    rows, cols = (down * size[0]).round().long(), (across * size[1]).round().long()
    excess = (1 - scene_at(radii) / smooth[:, rows % len(power[0]), cols]).clamp(min=0)
    return share.maximum(excess * ramp(radii / ruling, *_BEYOND_DETAIL))


def _ruling(peaks: Tensor, strengths: Tensor) -> Tensor | None:
    """The strongest wave's frequency, if another as fine crosses it, as in a screen of dots."""
    down, across = strongest = peaks[strengths.argmax()]
    turned = torch.stack([across, -down])
    distances = (peaks - turned).norm(dim=1).minimum((peaks + turned).norm(dim=1))
    is_crossed = ((distances < 0.05 * strongest.norm()) & (strengths > 0)).any()
    return strongest.norm() if read(is_crossed) else None  # type: ignore[no-any-return]


def _scene_power(power: Tensor) -> Tensor:
    """`(C, rings)`. It never rises with the frequency. The quantile is about half of the mean."""
    down, across = (torch.fft.fftfreq(side, device=power.device) for side in power.shape[1:])
    step = max(power[0].numel() // 2**18, 1) | 1
    numbers = (down[:, None].hypot(across) * (_RINGS / _CORNER)).long().flatten()[::step]
    values, order = power.flatten(1)[:, ::step].sort()
    by_ring = values.gather(1, numbers[order].argsort(stable=True))
    counts = torch.bincount(numbers, minlength=_RINGS)
    places = (counts.cumsum(0) - (1 - _QUIET) * counts).long().clamp(0, len(numbers) - 1)
    return by_ring[:, places].where(counts > 0, power.max()).cummin(1).values * 2 + 1e-30
