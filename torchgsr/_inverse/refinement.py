"""A second solve, at the level of the error that a good first guess has.

Where the measurements fix the image closely, a guess can be far more accurate than the schedule's
last level. But a small misfit alone proves nothing: a zero-filled scan has none. So the error is
that of a Gaussian posterior, for a residual `r`, a contrast `s` and `N` pixels:

    error² = trace((HᵀH/r² + 1/s²)⁻¹) / N

The usual schedule still runs first, since only its high levels fill a few small holes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.context import Context
from .._core.plan import Schedule
from .._presets.tuned import Annealing
from ..ops._device import read
from ..ops._statistics import per_image
from .data_steps import DataStep
from .jacobian import linearised
from .problem import InverseProblem
from .terms.algebra import conjugate_gradients, dot, laplacian, probe, ratio
from .terms.least_squares import serial_contrast
from .terms.protocol import Continuation, DataTerm

_ACCURATE = 0.08  # Of the contrast. The usual schedules end near enough to a larger error.
_LEVEL_OVER_ERROR = 1.2
_LEAST_SHARE = 1e-4  # So that no level is 0.
_LIMITS = 30, 1e-6  # Stopping early overstates the error, which is safe.


@dataclass(frozen=True)
class Refinement:
    """For a problem with a first guess, and a `data_step` for Gaussian noise."""

    schedule_for: Callable[[DataStep], Schedule]
    data_step: DataStep

    def run(self, problem: InverseProblem, context: Context) -> Tensor:
        result = self.schedule_for(self.data_step).run(problem, context)
        error = _relative_error(problem, result.detach())
        if not read((is_accurate := error < _ACCURATE).any()):
            return result

        def term_for(again: InverseProblem) -> DataTerm:
            return _AtLowerLevels(self.data_step.term_for(again), again.noise.sigma, error)

        schedule = self.schedule_for(self.data_step._replace(term_for=term_for))
        retry = context.for_retry(is_accurate.__getitem__)
        refined = schedule.run(replace(problem, initial=result), retry)
        return context.observer.show(refined.where(is_accurate, result))

    def __str__(self) -> str:
        return f"{self.schedule_for(self.data_step)}, and again at lower levels if y allows"


@dataclass(frozen=True)
class _AtLowerLevels(DataTerm):
    """Lowers all the levels alike, until the last is about the `error`."""

    term: DataTerm
    sigma: Tensor
    error: Tensor  # Over the contrast.

    def continuation(self, annealing: Annealing) -> Continuation:
        found = self.term.continuation(annealing)
        last = _LEVEL_OVER_ERROR * self.error * serial_contrast(found.start)
        share = (last / found.levels[-1]).clamp(_LEAST_SHARE, 1)
        levels = [share * level for level in found.levels]
        # As in `falling_continuation`, ρₖ·σₖ² is constant. The floor on ρₖ must not grow, though.
        most = (annealing.trust * (self.sigma / level).square() for level in levels)
        pairs = zip(found.weights, most, strict=True)
        weights = [(own / share.square()).minimum(top.maximum(own)) for own, top in pairs]
        return found._replace(levels=levels, weights=weights)

    def step(self, v: Tensor, weight: Tensor, last: Tensor) -> Tensor:
        return self.term.step(v, weight, last)

    def image(self, x: Tensor, weight: Tensor) -> Tensor:
        return self.term.image(x, weight)


@torch.no_grad()
def _relative_error(problem: InverseProblem, result: Tensor) -> Tensor:
    """Over the contrast, of the guess or the result, whichever fits better."""
    assert problem.initial is not None
    forward = problem.forward if problem.linear is None else problem.linear.forward
    normal = (problem.linear or linearised(forward, result)).normal
    guessed, found = ((forward(x) - problem.y).square().mean(1) for x in (problem.initial, result))
    variance = per_image(guessed.fmin(found)).maximum(problem.noise.sigma.square())
    weight = ratio(variance, serial_contrast(result).square())
    # Hutchinson's estimate, on fine detail: what phase retrieval leaves open is smooth.
    noise = laplacian(probe(result))
    seen = conjugate_gradients(lambda z: normal(z) + weight * z, normal(noise), None, _LIMITS)
    return (dot(noise, noise - seen) / dot(noise, noise)).abs().sqrt().nan_to_num(1)
