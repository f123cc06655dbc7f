"""Fits patterns to a picture's gradients, by least squares that weighs the flat areas most.

A scene's gradients are sparse and a pattern's are not, so the weights are renewed from what each
fit leaves. That is iteratively reweighted least squares, with the pattern's spectrum as its prior.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from .._inverse.terms.algebra import conjugate_gradients
from ..ops._colour import dct_matrix
from ..ops._device import constant, exact_matmul, read
from ..ops._local import blur
from ..ops._statistics import median, sample

_STEPS, _TOLERANCE = 10, 1e-3  # Of conjugate gradients.
_MOST_VALUES = 2**21
_JUDGED_FRAMES = 4
_FLOOR = 0.3  # Of the median squared gradient. No area counts as flatter than that.
_LEAST_CONTRAST = 4.0  # The mean of brightness's squared deviation over the squared gradient.
_LEAST_GAIN = 0.2  # A line with less of the light is dead.

_colour_axes = constant(dct_matrix)


class Basis(Protocol):
    """Waves that are nearly orthonormal. A complex coefficient is an amplitude and a phase."""

    @property
    def roughness(self) -> Tensor:
        """The squared gradient of each wave."""

    def synthesise(self, coefficients: Tensor) -> Tensor:
        """`(C, H, W)`."""

    def analyse(self, planes: Tensor) -> Tensor:
        """The adjoint of `synthesise`."""


@dataclass(frozen=True)
class Pattern:
    """It adds `(offset + gain·scene)` times what its coefficients stand for."""

    basis: Basis
    coefficients: Tensor  # For luma and the chromas.
    wiener_gain: Tensor  # From 0 to 1, for each coefficient. This is the pattern's prior.
    offset: float = 1.0
    gain: float = 0.0

    def drawn(self) -> Tensor:
        return to_channels(self.basis.synthesise(self.coefficients))


def to_channels(components: Tensor) -> Tensor:
    matrix = _colour_axes(components, len(components))
    return exact_matmul(matrix.mT, components.flatten(1)).view_as(components)


def to_components(channels: Tensor) -> Tensor:
    """`(C, ...)` to luma and chromas, in which a scene's colours are nearly independent."""
    matrix = _colour_axes(channels, len(channels))
    return exact_matmul(matrix, channels.flatten(1)).view_as(channels)


def gradients(planes: Tensor) -> Tensor:
    """Down and across, on a new first axis. The last row or column is 0."""
    down, across = planes.diff(dim=-2), planes.diff(dim=-1)
    return torch.stack([F.pad(down, (0, 0, 0, 1)), F.pad(across, (0, 1))])


def gradients_adjoint(both: Tensor) -> Tensor:
    down, across = F.pad(both[0, ..., :-1, :], (0, 0, 1, 1)), F.pad(both[1, ..., :-1], (1, 1))
    return -down.diff(dim=-2) - across.diff(dim=-1)


def _weights(differences: Tensor, usable: Tensor | None, smoothing: int = 1) -> Tensor:
    """`(1, T, H, W)`: the inverse of the local power in `(2, C, T, H, W)` gradients."""
    power = blur(differences.square().sum(0).mean(0, keepdim=True), smoothing)
    weights = 1 / (power + _floor(power))
    if usable is None:
        return weights
    return weights * (blur(1 - usable.to(weights), 1) == 0)


def normalised_gradients(frames: Tensor, usable: Tensor | None, smoothing: int = 1) -> Tensor:
    """`(2, C, H, W)`: over their local level, so edges count little, and summed over frames."""
    total = frames.new_zeros(2, *frames[:, 0].shape)
    for part in _parts(frames):
        differences = gradients(frames[:, part])
        weights = _weights(differences, None if usable is None else usable[:, part], smoothing)
        total += (differences * weights.sqrt()).sum(2)
    return total


def is_flatter(after: Tensor, before: Tensor) -> bool:
    """By the gradients' mean logarithm. Taking out a scene's own lines roughens its flat areas."""
    frames = slice(None, None, -(-before.shape[1] // _JUDGED_FRAMES))
    new, old = (gradients(one[:, frames]).square().sum((0, 1)) for one in (after, before))
    floor = _floor(old)
    return bool(read((new + floor).log().mean() < (old + floor).log().mean()))


def _floor(power: Tensor) -> Tensor:
    values = sample(power.flatten(0, -3)[None, None])[0, 0]
    return _FLOOR * torch.maximum(median(values), 0.01 * values.mean()) + 1e-12


def _parts(frames: Tensor) -> list[slice]:
    """A few frames at a time, to bound the memory."""
    count = max(_MOST_VALUES // frames[:, 0].numel(), 1)
    return [slice(first, first + count) for first in range(0, frames.shape[1], count)]


def without(frames: Tensor, patterns: Sequence[Pattern]) -> Tensor:
    """The scene in `(C, T, H, W)` frames."""
    offsets, gains = _offsets_and_gains(patterns, frames[:, 0])
    return (frames - offsets[:, None]) / (1 + gains[:, None]).clamp(min=_LEAST_GAIN)


def _offsets_and_gains(patterns: Sequence[Pattern], like: Tensor) -> tuple[Tensor, Tensor]:
    offsets, gains = torch.zeros_like(like), torch.zeros_like(like)
    for pattern in patterns:
        drawn = pattern.drawn()
        offsets.add_(drawn, alpha=pattern.offset)
        gains.add_(drawn, alpha=pattern.gain)
    return offsets, gains


class NormalEquations(NamedTuple):
    """The normal equations round an estimate of the scene, summed over the frames."""

    weights: Tensor  # Times the scene's powers of 0, 1 and 2.
    targets: Tensor  # The weighted gradients, times its powers of 0 and 1.
    frames: int

    @classmethod
    def of(
        cls, scene: Tensor, usable: Tensor | None, smoothing: int = 1, light: Tensor | None = None
    ) -> Self:
        """`light` is the brightness that gains act on, if `scene` is only a residual."""
        weights, targets = (
            scene.new_zeros(3, *scene[:, 0].shape),
            scene.new_zeros(2, *scene[:, 0].shape),
        )
        for part in _parts(scene):
            differences, own = (
                gradients(scene[:, part]),
                blur((scene if light is None else light)[:, part]),
            )
            flat = _weights(differences, None if usable is None else usable[:, part], smoothing)
            for power in range(3):
                weights[power] += flat.sum(1)
                if power < 2:
                    targets[power] += gradients_adjoint((differences * flat).sum(2))
                flat = flat * own
        return cls(weights, targets, scene.shape[1])

    def shows_gains(self) -> bool:
        """Whether smooth areas differ in brightness. In print, a gain would only fade the ink."""
        total, moment, squares = read(self.weights.mean((1, 2, 3)))
        return bool(squares - moment**2 / (total + 1e-20) > _LEAST_CONTRAST * self.frames)

    def centred_gain(self, pattern: Pattern) -> Pattern:
        """As a gain that changes nothing at the mean brightness."""
        total, moment = read(self.weights[:2].sum((1, 2, 3)))
        return replace(pattern, offset=-moment / (total + 1e-20), gain=1.0)

    def curvature(self, pattern: Pattern) -> Tensor:
        """Nearly the diagonal of the normal equations."""
        offset, gain, means = pattern.offset, pattern.gain, [one.mean() for one in self.weights]
        mean = offset**2 * means[0] + 2 * offset * gain * means[1] + gain**2 * means[2]
        return mean * pattern.basis.roughness + 1e-20

    def unshrunk(self, pattern: Pattern) -> Tensor:
        """The coefficients that a fit with no prior would nearly give."""
        return pattern.coefficients + _projected(pattern, *self.targets) / self.curvature(pattern)

    def improved(self, patterns: Sequence[Pattern]) -> list[Pattern]:
        """With the coefficients that fit best together."""
        curvatures = [self.curvature(one) for one in patterns]
        # In these units the diagonal is 1, and a coefficient that has no Wiener gain drops out.
        units = [
            (one.wiener_gain / own).sqrt() for one, own in zip(patterns, curvatures, strict=True)
        ]

        def joined(parts: Sequence[Tensor]) -> Tensor:
            flat = torch.cat([torch.view_as_real(one).flatten() for one in parts])
            return flat.view(1, 1, 1, 1, -1)

        def split(flat: Tensor) -> list[Tensor]:
            parts = flat.view(-1, 2).split([one.coefficients.numel() for one in patterns])
            pairs = zip(parts, patterns, strict=True)
            return [torch.view_as_complex(own).view_as(one.coefficients) for own, one in pairs]

        def normal(flat: Tensor) -> Tensor:
            steps = list(zip(patterns, units, split(flat), strict=True))
            changes = [replace(one, coefficients=unit * step) for one, unit, step in steps]
            offsets, gains = map(gradients, _offsets_and_gains(changes, self.targets[0]))
            pulls = [
                gradients_adjoint(self.weights[n] * offsets + self.weights[n + 1] * gains)
                for n in range(2)
            ]
            return joined(
                [
                    unit * _projected(one, *pulls) + (1 - one.wiener_gain) * step
                    for one, unit, step in steps
                ]
            )

        kept = [one.coefficients * (one.wiener_gain > 0) for one in patterns]
        target = [
            unit * _projected(one, *self.targets)
            - (1 - one.wiener_gain) * own / unit.clamp(min=1e-20)
            for one, unit, own in zip(patterns, units, kept, strict=True)
        ]
        steps = split(conjugate_gradients(normal, joined(target), None, (_STEPS, _TOLERANCE)))
        return [
            replace(one, coefficients=own + unit * step)
            for one, own, unit, step in zip(patterns, kept, units, steps, strict=True)
        ]

    def with_best_gain(self, pattern: Pattern) -> Pattern:
        """Its strength may follow the scene's brightness, by any straight line."""
        drawn = pattern.drawn()
        power = gradients(drawn).square().sum(0)
        sums = [(one * power).sum() for one in self.weights]
        sums += [(one * drawn).sum() for one in self.targets]
        w0, w1, w2, t0, t1 = read(torch.stack(sums))
        if not (determinant := w0 * w2 - w1**2) > 1e-4 * w0 * w2:
            return pattern
        offset = pattern.offset + (w2 * t0 - w1 * t1) / determinant
        gain = pattern.gain + (w0 * t1 - w1 * t0) / determinant
        # Only their ratio may change, or they would undo the prior's shrinkage.
        before, after = (
            a * a * w0 + 2 * a * b * w1 + b * b * w2
            for a, b in ((pattern.offset, pattern.gain), (offset, gain))
        )
        scale = (before / after) ** 0.5
        return replace(pattern, offset=scale * offset, gain=scale * gain)


def _projected(pattern: Pattern, of_offsets: Tensor, of_gains: Tensor) -> Tensor:
    return pattern.basis.analyse(
        to_components(pattern.offset * of_offsets + pattern.gain * of_gains)
    )
