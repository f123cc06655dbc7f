"""Solves an inverse problem, and solves it again with what the checks have found."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.context import Context
from ..ops._device import read
from ..ops._statistics import root
from .picture import Picture
from .plan import plan_restoration
from .problem import InverseProblem, Unmeasured
from .stages import extend_scene

_LEAST_LEVEL = 0.02  # Of y's standard deviation. The solver does not fit y more closely than this.
_LEAK = 1e-3  # The share of a measurement that may come from beyond the frame.


@dataclass
class Attempts:
    problem: InverseProblem  # With all that has been corrected so far.
    picture: Picture | None
    is_sigma_given: bool

    @cached_property
    def measured_sigma(self) -> Tensor | None:
        """What `sigma=None` would find, for the operators that allow it."""
        try:
            with torch.no_grad():
                return self.problem.operator._measure_noise(self.problem).sigma
        except ValueError:
            return None

    def solve(self, context: Context) -> Tensor:
        problem, picture = self.problem, self.picture
        result = _run(problem, context)
        if picture is None or problem.unmeasured is None:
            return result
        has_any = problem.unmeasured.pixels.flatten(1).any(1)
        if not read(has_any.all()):  # The others keep their own data step, as they would alone.
            whole = _run(replace(problem, unmeasured=None), context.part(0))
            result = result.where(has_any.view(-1, 1, 1, 1, 1), whole)
        as_given = self.bounded(picture.enlarged(picture.y / picture.gain))
        return as_given.where(picture.enlarged(problem.unmeasured.added), result)

    def with_sigma(self, sigma: Tensor, context: Context) -> Tensor:
        self.problem = replace(self.problem, noise=self.problem.noise._replace(sigma=sigma))
        return self.solve(context)

    def without(self, pixels: Tensor, context: Context) -> Tensor:
        """These pixels of the picture are taken as added, and come back as they are."""
        none = torch.zeros_like(pixels)
        known = self.problem.unmeasured or Unmeasured(none, none, none)
        self.problem = replace(self.problem, unmeasured=known._replace(added=known.added | pixels))
        return self.solve(context)

    def bounded(self, x: Tensor) -> Tensor:
        return x.clamp(*self.problem.bounds) if self.problem.bounds else x

    def examine(self, result: Tensor) -> "Evidence":
        return Evidence(self.problem, result)


@dataclass(frozen=True)
class Evidence:
    problem: InverseProblem
    result: Tensor

    @cached_property
    @torch.no_grad()
    def residuals(self) -> tuple[Tensor, Tensor]:
        """`(B, M)`: `y - A(x)` over each measurement's level, and whether it can be predicted."""
        problem, x = self.problem, self.result.detach()
        y, (sigma, weights, photons) = problem.y.detach(), problem.noise
        predicted, level = problem.forward(x), sigma.view(-1, 1)[: len(y)]
        if photons is not None:
            gain, black = photons.gain.view(-1, 1), photons.black.view(-1, 1)
            level = gain * root((predicted - black) / gain + 1)
        elif weights is not None:
            level = level / weights.clamp(max=1)
        level = level.maximum(_LEAST_LEVEL * deviations(y)).clamp(min=torch.finfo(y.dtype).tiny)
        counts = _is_predictable(problem)
        return ((y - predicted) / level).where(counts, 0).nan_to_num(0), counts


def deviations(y: Tensor) -> Tensor:
    """`(B, 1)`: each row's standard deviation, even if its square would overflow."""
    peaks = y.abs().amax(1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    return peaks * (y / peaks).std(1, correction=0, keepdim=True)


def _run(problem: InverseProblem, context: Context) -> Tensor:
    return plan_restoration(problem, context.settings).run(problem, context)


def _is_predictable(problem: InverseProblem) -> Tensor:
    """The result leaves out the scene beyond the frame and behind added pixels."""
    if problem.linear is None:
        return torch.ones_like(problem.y, dtype=torch.bool)
    unknown, flattening = torch.zeros_like(problem.like), problem.flattening
    is_measured = torch.ones_like(problem.y, dtype=torch.bool)
    if problem.unmeasured is not None:
        is_measured = ~flattening.from_planes(problem.unmeasured.pixels)
        factor = unknown.shape[-1] // problem.unmeasured.added.shape[-1]
        added = problem.unmeasured.added.repeat_interleave(factor, 3).repeat_interleave(factor, 4)
        unknown = added.to(unknown)
    elif problem.operator._edge_blur is None:
        return is_measured
    if problem.operator._edge_blur is not None:
        problem, crop = extend_scene(problem)
        crop(scene := torch.ones_like(problem.like)).copy_(unknown)
        unknown = scene
    assert problem.linear is not None
    leak, flat = (problem.linear.forward(x).abs() for x in (unknown, torch.ones_like(unknown)))
    return is_measured & (leak < _LEAK * flat)
