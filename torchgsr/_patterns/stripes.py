"""Stripes as a sum of waves: Fourier's across them, and cosines along them for those that fade."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..ops._convolution import fast_length
from ..ops._device import exact_matmul, read
from .direction import Direction
from .fitting import Fit, Pattern

_MOST_COSINES, _FEWEST_COSINES = 96, 12
_PIXELS_FOR_A_COSINE = 5
_FEWEST_NEIGHBOURS, _NEIGHBOURHOOD = 3, 0.3  # Power is averaged over this share of a frequency.
_FEWEST_CYCLES = 8  # Across the frame, for stripes to count in the search for them.

# These are from `benchmarks.tuning.patterns`.
_MARGIN, _GAIN_MARGIN = 1.5, 2.5  # Only power beyond this many times the scene's is the stripes'.
_CAUTION = 1.0  # Multiplies the scene's power in Wiener's gain.
_LEAST_TRUST, _LEAST_GAIN_TRUST = 0.15, 0.2  # On average. With less, there are no stripes.
_WIDE = 16  # Stripes of fewer cycles across the frame may be no stronger than the next ones.
_WIDE_MARGIN = 1.0  # Added to the factor on the scene's power, for those.
_FADING, _FADED = 5.0, 2.0  # Over the scene's power: for the first cosines, and the last in use.


@dataclass(frozen=True)
class Stripes:
    """Coefficients are `(C, cosines, frequencies)`. The first cosine reaches across the frame."""

    direction: Direction
    size: tuple[int, int]  # Along the stripes, and across them.
    cosines: int
    like: Tensor

    @classmethod
    def of(cls, direction: Direction, planes: Tensor) -> "Stripes":
        length, width = direction.upright(planes).shape[-2:]
        count = min(max(length // _PIXELS_FOR_A_COSINE, _FEWEST_COSINES), _MOST_COSINES, length)
        return cls(direction, (length, width), count, planes.new_empty(0))

    @cached_property
    def _canvas(self) -> int:
        """Wide enough that no stripe wraps round."""
        return fast_length(self.size[1] + math.ceil(abs(self.direction.slope) * self.size[0]) + 8)

    @cached_property
    def frequencies(self) -> Tensor:
        """In radians a pixel. Sharp, slanted stripes alias, so theirs go on past π."""
        aliases = abs(self.direction.slope) * self.size[0] > 4
        count = self._canvas if aliases else self._canvas // 2 + 1
        return self._steps(count) * (2 * math.pi / self._canvas)

    def _steps(self, count: int) -> Tensor:
        return torch.arange(count, dtype=self.like.dtype, device=self.like.device)

    @cached_property
    def _along(self) -> Tensor:
        length, orders = self.size[0], self._steps(self.cosines)
        waves = (math.pi / length * (self._steps(length)[:, None] + 0.5) * orders).cos()
        return waves / waves.norm(dim=0) * (2 * self._canvas / self.size[1]) ** 0.5

    @cached_property
    def _shear(self) -> Tensor:
        angles = -self.direction.slope * self._steps(self.size[0])[:, None] * self.frequencies
        return torch.polar(torch.ones_like(angles), angles)

    @cached_property
    def roughness(self) -> Tensor:
        along = self._steps(self.cosines)[:, None] * (math.pi / self.size[0])
        down = (self.direction.slope * self.frequencies).cos() * along.cos()
        return 4 - 2 * self.frequencies.cos() - 2 * down + (2 / self.size[1]) ** 2

    def draw(self, coefficients: Tensor) -> Tensor:
        rows = _mixed(self._along, coefficients) * self._shear
        planes = torch.fft.ifft(rows, self._canvas, norm="ortho").real[..., : self.size[1]]
        return self.direction.upright(planes).contiguous()

    def project(self, planes: Tensor) -> Tensor:
        rows = torch.fft.fft(self.direction.upright(planes), self._canvas, norm="ortho")
        return _mixed(self._along.mT, rows[..., : len(self.frequencies)] * self._shear.conj())


def _mixed(matrix: Tensor, rows: Tensor) -> Tensor:
    """A real matrix times complex ones."""
    product = exact_matmul(matrix, torch.view_as_real(rows).flatten(-2))
    return torch.view_as_complex(product.unflatten(-1, (-1, 2)))


@dataclass(frozen=True)
class StripeSet:
    """All the stripes in one direction."""

    direction: Direction
    main: Pattern  # Offsets, gains or a fixed mixture of the two.
    gains: Pattern  # A sensor's gains, which are independent of its offsets.
    may_fade: bool

    @classmethod
    def of(cls, direction: Direction, planes: Tensor, may_fade: bool = False) -> "StripeSet":
        basis = Stripes.of(direction, planes)
        trust = planes.new_zeros(len(planes), *basis.roughness.shape)
        none = Pattern(basis, torch.complex(trust, trust), trust)
        return cls(direction, none, none, may_fade)

    @property
    def patterns(self) -> tuple[Pattern, Pattern]:
        return self.main, self.gains

    def with_patterns(self, main: Pattern, gains: Pattern) -> "StripeSet":
        return replace(self, main=main, gains=gains)

    def spike(self, fit: Fit) -> float:
        """The log of the power that reaches across the frame, over that which nearly does."""
        power = _power(self.main, fit)[0]
        logs = (power[0] / (power[1:7].mean(0) + 1e-30) + 1e-12).log()[_FEWEST_CYCLES:]
        weights = (torch.arange(len(logs), device=logs.device) + _FEWEST_CYCLES).rsqrt()
        return float(read((logs * weights).sum() / weights.sum()))

    def measured(self, fit: Fit, round_number: int) -> "StripeSet":
        """With the prior that the last fit suggests.

        Gains over a scene look like offsets that fade. So the second round trusts them freely, and
        the later ones keep what then stands out.
        """
        main, gains = self.patterns
        if round_number == 1:
            main, gains = fit.with_best_gain(main), fit.centred_gain(gains)
            trust = main.trust.clone()
            trust[:, 1:], trust[..., : _wide_cycles(trust)] = 0, 0
            return self.with_patterns(main, replace(gains, trust=0.8 * trust))
        if round_number > 1:
            main = fit.with_best_gain(main)
            gains = _with_measured_spectrum(gains, fit, False, _GAIN_MARGIN, _LEAST_GAIN_TRUST)
        may_fade = self.may_fade and round_number > 0
        return self.with_patterns(
            _with_measured_spectrum(main, fit, may_fade, _MARGIN, _LEAST_TRUST), gains
        )


def _wide_cycles(spectrum: Tensor) -> int:
    """In a small frame, fewer frequencies count as those of wide stripes."""
    return round(min(_WIDE, spectrum.shape[-1] / 7))


def _power(pattern: Pattern, fit: Fit) -> Tensor:
    """Of the gradients, so that a scene has about as much at each frequency."""
    return _smoothed(fit.unshrunk(pattern).abs().square() * pattern.basis.roughness, -1)


def _with_measured_spectrum(
    pattern: Pattern, fit: Fit, may_fade: bool, margin: float, least_trust: float
) -> Pattern:
    """The stripes' power is what exceeds the scene's, which shows in the next few cosines."""
    power, roughness = _power(pattern, fit), pattern.basis.roughness
    count = _cosines_in_use(power) if may_fade else 1
    scene = power[:, count : 2 * count + 5].mean(1, keepdim=True)
    if count > 1:
        power = torch.cat([power[:, :1], _smoothed(power[:, 1:], -2, 1)], 1)
    smooth = _smoothed(roughness, -1)
    # A scene has more wide stripes of its own than the next cosines suggest.
    cycles = torch.arange(power.shape[2], device=power.device)
    scene = scene * (1 + _WIDE_MARGIN / (1 + (cycles / _wide_cycles(power)) ** 2))
    variance = (power - margin * scene).clamp(min=0) / smooth
    # The widest stripes cannot be told from the scene.
    low = _wide_cycles(power)
    most = variance[..., low : 2 * low].mean(2, keepdim=True)
    variance[..., :low] = variance[..., :low].minimum(most)
    stripes, scene = variance * roughness, _CAUTION * (power - variance * smooth).maximum(scene)
    trust = (stripes / (stripes + scene + 1e-30)).clamp(0, 1 - 1e-4)
    trust[:, count:] = 0
    is_present = trust[:, :1].mean(2, keepdim=True) > least_trust
    return replace(pattern, trust=trust * is_present)


def _cosines_in_use(power: Tensor) -> int:
    half = power.shape[1] // 2
    excess = power[0] / (power[0, half:].mean(0) + 1e-30)
    weights = excess[:3].mean(0).clamp(min=1).log().square() + 1e-12
    profile = read((((excess + 1e-12).log() * weights).sum(1) / weights.sum()).exp())
    if sorted(profile[1:4])[1] < _FADING:
        return 1
    return next((n for n in range(2, half) if profile[n] < _FADED), half)


def _smoothed(power: Tensor, dim: int, fewest: int = _FEWEST_NEIGHBOURS) -> Tensor:
    """Means over windows that widen with the frequency."""
    length = power.shape[dim]
    places = torch.arange(length, device=power.device)
    reach = (_NEIGHBOURHOOD * places).clamp(min=fewest)
    windows = ((places[:, None] - places).abs() / (reach[:, None] + 1)).neg().add(1).clamp(min=0)
    windows = (windows / windows.sum(1, keepdim=True)).to(power)
    return exact_matmul(power.movedim(dim, -1), windows.mT).movedim(-1, dim)
