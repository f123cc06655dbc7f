"""The stripes in one direction, and the prior on them that the picture itself suggests."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..ops._device import constant, exact_matmul, read
from .direction import Direction
from .fitting import NormalEquations, Pattern
from .stripe_basis import StripeBasis

_NEXT_COSINES = 6  # The scene's power is measured in at least this many, beyond the stripes' own.
_FEWEST_NEIGHBOURS, _NEIGHBOURHOOD = 3, 0.3  # Power is averaged over this share of a frequency.
_MOST_MEANS = 256
_FEWEST_CYCLES = 8  # Over the frame's width. Wider stripes do not count towards detection.
_FIRST_GAINS = 0.8  # The gains' first Wiener gain, over that of the offsets.

# These are from `benchmarks.tuning.patterns`.
_MARGIN, _GAIN_MARGIN = 1.5, 2.5  # Only power beyond this many times the scene's is the stripes'.
_LEAST_SHARE, _LEAST_GAIN_SHARE = 0.15, 0.2  # With a lower mean Wiener gain, there are no stripes.
_WIDE = 16  # Cycles over the frame's width. Wider stripes may be no stronger than the next ones,
_WIDE_MARGIN = 1.0  # and for them the scene's power is raised by this share.
_FADING, _FADED = 5.0, 2.0  # Over the scene's power: for the first cosines, and the last in use.


@dataclass(frozen=True)
class StripeModel:
    """All the stripes in one direction."""

    direction: Direction
    main: Pattern  # Offsets, gains or a fixed mixture of the two.
    gains: Pattern  # A sensor's gains, which are independent of its offsets.
    may_fade: bool

    @classmethod
    def of(cls, direction: Direction, planes: Tensor, may_fade: bool = False) -> "StripeModel":
        basis = StripeBasis.of(direction, planes)
        wiener_gain = planes.new_zeros(len(planes), *basis.roughness.shape)
        none = Pattern(basis, torch.complex(wiener_gain, wiener_gain), wiener_gain)
        return cls(direction, none, none, may_fade)

    @property
    def patterns(self) -> tuple[Pattern, Pattern]:
        return self.main, self.gains

    def with_patterns(self, main: Pattern, gains: Pattern) -> "StripeModel":
        return replace(self, main=main, gains=gains)

    def full_length_score(self, fit: NormalEquations) -> float:
        """The log of the power in cosine 0 over that in the next. A sensor's stripes score high."""
        power = _power(self.main, fit)[0]
        ratios = power[0] / (power[1 : 1 + _NEXT_COSINES].mean(0) + 1e-30)
        logs = (ratios[_FEWEST_CYCLES:] + 1e-12).log()
        weights = (torch.arange(len(logs), device=logs.device) + _FEWEST_CYCLES).rsqrt()
        return float(read((logs * weights).sum() / weights.sum()))

    def with_offsets_alone(self, fit: NormalEquations) -> "StripeModel":
        """The prior for the first fit."""
        return replace(self, main=_with_prior(self.main, fit, False, _MARGIN, _LEAST_SHARE))

    def with_free_gains(self, fit: NormalEquations) -> "StripeModel":
        """For the second. Gains look like offsets that fade, so they are fitted before those."""
        if not fit.shows_gains():
            return self.with_offsets_alone(fit)
        wiener_gain = _FIRST_GAINS * self.main.wiener_gain
        wiener_gain[..., : _wide_cycles(wiener_gain)] = 0
        gains = replace(fit.centred_gain(self.gains), wiener_gain=wiener_gain)
        return self.with_patterns(fit.with_best_gain(self.main), gains)

    def with_measured_priors(self, fit: NormalEquations) -> "StripeModel":
        """For the later ones."""
        if not fit.shows_gains():
            return replace(
                self, main=_with_prior(self.main, fit, self.may_fade, _MARGIN, _LEAST_SHARE)
            )
        main = _with_prior(fit.with_best_gain(self.main), fit, self.may_fade, _MARGIN, _LEAST_SHARE)
        gains = self.gains if self.gains.gain else fit.centred_gain(self.gains)
        gains = _with_prior(gains, fit, False, _GAIN_MARGIN, _LEAST_GAIN_SHARE)
        return self.with_patterns(main, gains)


def _wide_cycles(spectrum: Tensor) -> int:
    """In a small frame, fewer frequencies count as those of wide stripes."""
    return round(min(_WIDE, spectrum.shape[-1] / 7))


def _power(pattern: Pattern, fit: NormalEquations) -> Tensor:
    """Of the gradients, so that a scene has about as much at each frequency."""
    return _smoothed(fit.unshrunk(pattern).abs().square() * pattern.basis.roughness, -1)


def _with_prior(
    pattern: Pattern, fit: NormalEquations, may_fade: bool, margin: float, least_share: float
) -> Pattern:
    """The stripes' power is what exceeds the scene's, which shows in the next few cosines."""
    power, roughness = _power(pattern, fit), pattern.basis.roughness
    count = _cosines_in_use(power) if may_fade else 1
    scene = power[:, count : 2 * count - 1 + _NEXT_COSINES].mean(1, keepdim=True)
    if count > 1:
        power = torch.cat([power[:, :1], _smoothed(power[:, 1:], -2, 1)], 1)
    smooth = _smoothed(roughness, -1)
    # Wide stripes look like the scene. A sensor has few, but shadows that fade have many.
    low = max(_wide_cycles(power) // (1 if count == 1 else 3), 1)
    cycles = torch.arange(power.shape[2], device=power.device)
    scene = scene * (1 + _WIDE_MARGIN / (1 + (cycles / low) ** 2))
    variance = (power - margin * scene).clamp(min=0) / smooth
    most = variance[..., low : 2 * low].mean(2, keepdim=True)
    variance[..., :low] = variance[..., :low].minimum(most)
    stripes, scene = variance * roughness, (power - variance * smooth).maximum(scene)
    wiener_gain = (stripes / (stripes + scene + 1e-30)).clamp(0, 1 - 1e-4)
    wiener_gain[:, count:] = 0
    is_present = wiener_gain[:, :1].mean(2, keepdim=True) > least_share
    return replace(pattern, wiener_gain=wiener_gain * is_present)


def _cosines_in_use(power: Tensor) -> int:
    """How many stand over the last half, at the frequencies where the first ones are strong."""
    half = power.shape[1] // 2
    excess = power[0] / (power[0, half:].mean(0) + 1e-30)
    weights = excess[:3].mean(0).clamp(min=1).log().square() + 1e-12
    profile = read((((excess + 1e-12).log() * weights).sum(1) / weights.sum()).exp())
    if sorted(profile[1:4])[1] < _FADING:
        return 1
    return next((n for n in range(2, half) if profile[n] < _FADED), half)


def _smoothed(power: Tensor, dim: int, fewest: int = _FEWEST_NEIGHBOURS) -> Tensor:
    """Means over triangular windows that widen with the frequency."""
    length = power.shape[dim]
    means = exact_matmul(power.movedim(dim, -1), _windows(power, length, fewest))
    return means[..., _nearest_centres(power, length)].movedim(-1, dim)


def _centres(length: int) -> np.ndarray:
    """Wide windows differ little from their neighbours, so only some are computed."""
    return np.unique(np.geomspace(1, length, _MOST_MEANS).round()) - 1


@constant
def _windows(length: int, fewest: int) -> np.ndarray:
    centres = _centres(length)
    reaches = np.maximum(_NEIGHBOURHOOD * centres, fewest) + 1
    windows = (1 - abs(np.arange(length)[:, None] - centres) / reaches).clip(0)
    return np.asarray(windows / windows.sum(0))


@constant
def _nearest_centres(length: int) -> np.ndarray:
    return np.asarray(abs(np.arange(length)[:, None] - _centres(length)).argmin(1))
