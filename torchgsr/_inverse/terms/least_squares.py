"""Gaussian noise under a linear operator: `f(x) = ½‖Hx - y‖²`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._backends.threads import torch_on_one_thread
from ..._presets.passes import geometric
from ..._presets.tuned import Annealing
from ...ops._statistics import contrast, root
from .algebra import channel_sums, conjugate_gradients, dot, laplacian, probe, ratio, squared_norm
from .protocol import Continuation, Correction, DataTerm, Linear

_STEPS, _TOLERANCE = 20, 1e-2  # Each solve starts from the last one's answer, so these add up.
_START_STEPS, _START_TOLERANCE = 60, 1e-4
_LEAST_SMOOTHNESS = 0.02
_UNSEEN = 1e-8  # Of ‖H‖². A weaker response to the mean is rounding error, as in a high-pass.
_TYPICAL_STEP = 0.3  # Between neighbouring pixels, over the contrast.
_HEAVY_NOISE_TRUST = 0.25
_TYPICAL_TRUST = 0.3  # The `trust` at which `_leak`, the operator's noise gain, is measured.
_LEAST_LEVEL = 0.08  # Of the contrast.
_LEAST_WEIGHT = 1e-4  # Keeps the data step well conditioned when there is no noise.


@dataclass(frozen=True)
class ConjugateGradients(DataTerm):
    """For any linear operator."""

    operator: Linear
    y: Tensor
    sigma: Tensor  # (B, 1, 1, 1, 1)
    initial: Tensor

    def start(self, across_planes: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """A first estimate, `‖H‖²`, and the noise's variance over that."""
        gain = squared_norm(self.operator.normal, self.initial).detach().clamp(min=1e-30)
        variance = self.sigma.square() / gain
        start = _smooth_start(self.operator, self.y, self.initial, gain, variance, across_planes)
        return start, gain, variance

    def continuation(self, annealing: Annealing) -> Continuation:
        start, gain, variance = self.start(annealing.across_planes)
        found = falling_continuation(start, variance, annealing, lambda w: self._leak(gain * w))
        return found._replace(weights=[gain * weight for weight in found.weights])

    def step(self, v: Tensor, weight: Tensor, last: Tensor) -> Tensor:
        normal, target = self.operator.normal, self.operator.adjoint(self.y) + weight * v
        limits = _STEPS, _TOLERANCE
        return conjugate_gradients(lambda z: normal(z) + weight * z, target, last, limits)

    def image(self, x: Tensor, weight: Tensor) -> Tensor:
        """Measurements with no noise are met exactly."""
        return x.where(self.sigma > 0, self.step(x, weight, x))

    def _leak(self, weight: Tensor) -> Tensor:
        """The share of the noise's amplitude that a step lets through, by Hutchinson's trace."""
        noise = probe(self.initial) - 0.5
        kept = self._damped(noise, weight)
        return ratio(dot(kept, noise - kept), dot(noise, noise)).clamp(min=0.01).sqrt()

    def _damped(self, x: Tensor, weight: Tensor) -> Tensor:
        """`(HᵀH + weight)⁻¹·HᵀH·x`."""
        normal, zeros = self.operator.normal, torch.zeros_like(x)
        limits = _START_STEPS, _START_TOLERANCE
        return conjugate_gradients(lambda z: normal(z) + weight * z, normal(x), zeros, limits)


@dataclass(frozen=True)
class ClosedForm(ConjugateGradients):
    """For operators whose structure gives a quick way to `Hᵀ·(H·Hᵀ + weight)⁻¹·residual`."""

    correction: Correction

    def step(self, v: Tensor, weight: Tensor, last: Tensor) -> Tensor:
        return v + self.correction(self.y - self.operator.forward(v), weight)

    def _damped(self, x: Tensor, weight: Tensor) -> Tensor:
        return self.correction(self.operator.forward(x), weight)


def _smooth_start(
    operator: Linear, y: Tensor, x: Tensor, gain: Tensor, variance: Tensor, across_planes: float
) -> Tensor:
    """`x` plus the `d` that minimises `‖H(x + d) - y‖²/gain + smoothness·‖Dd‖²`.

    It is smooth enough for the noise, since later passes would take amplified noise for detail.
    """
    missing, ones = operator.adjoint(y - operator.forward(x)), torch.ones_like(x)
    response = channel_sums(operator.normal(ones))
    is_seen = response > _UNSEEN * gain * channel_sums(ones)
    grey = ratio(channel_sums(missing), response * is_seen) * ones
    target, detail = (missing - operator.normal(grey)) / gain, torch.zeros_like(x)

    def solve(smoothness: Tensor | float, steps: int) -> Tensor:
        def matrix(d: Tensor) -> Tensor:
            return operator.normal(d) / gain - smoothness * laplacian(d, across_planes)

        return conjugate_gradients(matrix, target, detail, (steps, _START_TOLERANCE))

    detail = solve(_LEAST_SMOOTHNESS, _START_STEPS // 3)
    typical = (_TYPICAL_STEP * serial_contrast(x + grey + detail)).square().clamp(min=1e-12)
    smoothness = _LEAST_SMOOTHNESS + (variance / typical).clamp(max=1e3)
    return x + grey + solve(smoothness, _START_STEPS * 2 // 3)


def serial_contrast(images: Tensor) -> Tensor:
    """`contrast` on one thread, so that it is the same for any number of threads."""
    with torch_on_one_thread():
        return contrast(images)


def falling_continuation(
    start: Tensor, variance: Tensor, annealing: Annealing, leak: Callable[[Tensor], Tensor] | None
) -> Continuation:
    """For an operator of norm 1, with `s` the contrast and `aₖ` falling from `first` to `last`:

    σₖ² = (aₖ·s)² + floor²·s·σ        ρₖ = trust·σ²/σₖ²
    """
    s, count = serial_contrast(start), len(annealing.passes)
    floor = annealing.floor**2 * s * root(variance) + 1e-24
    # Without noise, stop at `_LEAST_LEVEL`, or the prior fills in too little.
    noisiness = (floor / ((_LEAST_LEVEL * s).square() + 1e-24)).clamp(max=1)
    noisy = annealing.levels
    exact = geometric(annealing.first, max(annealing.last, _LEAST_LEVEL), count)
    shares = [high + noisiness * (low - high) for low, high in zip(noisy, exact, strict=True)]
    levels = [((share * s).square() + floor).sqrt() for share in shares]
    # An operator that lets little noise through can be fitted more closely, and heavy noise less.
    typical = _TYPICAL_TRUST * variance / levels[-1].square() + _LEAST_WEIGHT
    trust = annealing.trust * (leak(typical) ** annealing.leak if leak and annealing.leak else 1)
    squared_ratio = (variance / s.square().clamp(min=1e-12)).clamp(max=10)
    trust = (_HEAVY_NOISE_TRUST * squared_ratio).clamp(min=trust)
    weights = [trust * variance / level.square() + _LEAST_WEIGHT for level in levels]
    return Continuation(start, levels, weights, noisiness)
