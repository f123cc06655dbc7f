"""Periodic patterns as a sum of sine waves, found as isolated peaks of the spectrum."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import exact_matmul, read
from ..ops._statistics import median
from .fitting import Pattern, to_components

_MOST_WAVES = 48
_FEWEST_CYCLES = 5  # Across the frame. A slower wave looks like the scene.
_APART = 4  # Peaks are at least this many cycles across the frame from each other.
_NEAR, _FAR = 3, 12  # The cycles round a peak that it is compared with.
_ZOOMS = 5
_TAPERED = 0.25


@dataclass(frozen=True)
class Waves:
    """Coefficients are `(C, waves)`."""

    frequencies: Tensor  # (waves, 2): down and across, in cycles over the whole frame.
    size: tuple[int, int]

    @cached_property
    def _factors(self) -> list[Tensor]:
        """A wave is the product of one that runs down and one that runs across."""
        return [_phasors(self.frequencies[:, n], side) for n, side in enumerate(self.size)]

    @cached_property
    def roughness(self) -> Tensor:
        down, across = (self.frequencies[:, n] / side for n, side in enumerate(self.size))
        return 4 - 2 * (2 * math.pi * down).cos() - 2 * (2 * math.pi * across).cos()

    def synthesise(self, coefficients: Tensor) -> Tensor:
        down, across = self._factors
        columns = down.mT * coefficients[:, None] * 2**0.5
        return exact_matmul(columns.real, across.real) - exact_matmul(columns.imag, across.imag)

    def analyse(self, planes: Tensor) -> Tensor:
        down, across = self._factors
        return (_spectra(down, planes) * across.conj()).sum(-1) * 2**0.5


def _phasors(cycles: Tensor, length: int) -> Tensor:
    """`(..., length)`: complex waves of norm 1."""
    places = torch.arange(length, dtype=cycles.dtype, device=cycles.device) - length // 2
    whole = cycles.round()[..., None]  # Kept apart, so that float32 holds the phase of a long wave.
    turns = (whole * places).remainder(length) + (cycles[..., None] - whole) * places
    return torch.polar(torch.full_like(turns, length**-0.5), turns * (2 * math.pi / length))


def _spectra(waves: Tensor, planes: Tensor) -> Tensor:
    """`(C, waves, W)`: how much of each wave is in each column."""
    return torch.complex(exact_matmul(waves.real, planes), -exact_matmul(waves.imag, planes))


def taper(planes: Tensor) -> Tensor:
    """Only near the borders (Tukey's window), since a screen may show in a corner alone."""
    places = (torch.linspace(-1, 1, n + 2, device=planes.device)[1:-1] for n in planes.shape[-2:])
    down, across = (((1 - one.abs()) / _TAPERED).clamp(max=1) for one in places)
    return planes * ((down[:, None] * math.pi / 2).sin() * (across * math.pi / 2).sin()).square()


def find_peaks(planes: Tensor, least_height: float) -> tuple[Tensor, Tensor]:
    """The peaks' frequencies, and their `(C, peaks)` heights over the spectrum round them."""
    height, width = planes.shape[-2:]
    power = torch.fft.fft2(taper(to_components(planes))).abs().square()
    power += 1e-7 * power.mean() + 1e-30
    down, across = (torch.fft.fftfreq(n, 1 / n, device=planes.device) for n in (height, width))
    total = power.sum(0)
    is_peak = (total == _local_maxima(total)) & (down[:, None].hypot(across) >= _FEWEST_CYCLES)
    # Each wave has two peaks. This keeps one, also at the highest frequencies.
    order = torch.arange(total.numel(), device=planes.device).view_as(total)
    is_peak &= order <= order.flip(0, 1).roll((1, 1), (0, 1))
    smooth = F.avg_pool2d(total.log()[None], 2 * _FAR, ceil_mode=True)[None]
    excess = (total.log() - F.interpolate(smooth, (height, width))[0, 0]).where(is_peak, -torch.inf)
    best = excess.flatten().topk(min(8 * _MOST_WAVES, excess.numel())).indices
    best = best[is_peak.flatten()[best]]
    peaks = torch.stack([down[best // width], across[best % width]], 1).to(planes)
    heights = power.flatten(1)[:, best] / _background(power, peaks)
    tallest = heights.amax(0).argsort(descending=True)[:_MOST_WAVES]
    tallest = tallest[heights.amax(0)[tallest] > least_height]
    return peaks[tallest], heights[:, tallest]


def _local_maxima(power: Tensor) -> Tensor:
    wider, side = F.pad(power[None], (_APART - 1,) * 4, "circular"), 2 * _APART - 1
    return F.max_pool2d(F.max_pool2d(wider, (side, 1), 1), (1, side), 1)[0]


def around(power: Tensor, peaks: Tensor, offsets: Tensor) -> Tensor:
    """`(C, peaks, n)`: a full spectrum's values at `(n, 2)` or `(peaks, n, 2)` offsets."""
    places = (peaks[:, None] + offsets).round().long()
    return power[:, places[..., 0] % power.shape[1], places[..., 1] % power.shape[2]]


def ring(near: float, far: float, like: Tensor) -> Tensor:
    """`(n, 2)`: the offsets at these distances."""
    steps = torch.arange(-int(far), int(far) + 1, dtype=like.dtype, device=like.device)
    offsets = torch.cartesian_prod(steps, steps)
    return offsets[(offsets.norm(dim=1) >= near) & (offsets.norm(dim=1) <= far)]


def _background(power: Tensor, peaks: Tensor) -> Tensor:
    """Stripes and edges draw rays from the origin, so a peak must stand over its ray too."""
    steps = torch.arange(_NEAR, 2 * _FAR + 1, dtype=peaks.dtype, device=peaks.device)[:, None]
    ray = F.normalize(peaks)[:, None] * torch.cat([steps, -steps])
    places = ring(_NEAR, _FAR, peaks), ray
    return torch.maximum(*(median(around(power, peaks, one)) for one in places))


def with_exact_frequencies(waves: Waves, planes: Tensor) -> Waves:
    """With the nearby frequencies that hold the most power, by finer and finer grids."""
    best, (height, width) = waves.frequencies, waves.size
    steps = torch.arange(-2, 3, dtype=best.dtype, device=best.device)
    for zoom in range(_ZOOMS):
        grids = best[..., None] + steps * (0.25 / 3**zoom)
        columns = _spectra(_phasors(grids[:, 0], height).flatten(0, 1), planes).unflatten(
            1, (-1, 5)
        )
        power = (columns @ _phasors(grids[:, 1], width).mH).abs().square().sum(0)
        chosen = power.flatten(1).argmax(1, keepdim=True)
        best = grids.gather(2, torch.stack([chosen // 5, chosen % 5], 1))[..., 0]
    return replace(waves, frequencies=best)


def as_pattern(waves: Waves, heights: Tensor) -> Pattern:
    # Noise alone often reaches 4 times its median.
    wiener_gain = (1 - 4 / heights).clamp(0, 1 - 1e-4)
    return Pattern(waves, torch.complex(0 * wiener_gain, 0 * wiener_gain), wiener_gain)


def description(waves: Waves) -> str:
    down, across = read(waves.frequencies[0])
    period = 1 / math.hypot(down / waves.size[0], across / waves.size[1])
    count = len(waves.frequencies)
    return (
        f"a periodic pattern of {count} wave(s), the clearest with a period of {period:.1f} pixels"
    )
