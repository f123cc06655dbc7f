"""Solves an inverse problem, and solves it again with what the checks have found."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.context import Context
from ..ops._device import read
from .measurement_noise import level_of_unclipped
from .picture import Picture
from .plan import plan_restoration
from .problem import InverseProblem, MeasurementNoise, Unmeasured
from .residuals import Evidence
from .stages import bounded


@dataclass
class Attempts:
    """Each correction stays in `problem`, so that later checks and solves build on it."""

    problem: InverseProblem
    picture: Picture | None  # `None` for other measurements, such as projections.
    is_sigma_given: bool
    is_given_up: Tensor | None = None  # (B, 1, 1, 1, 1): the images that come back unrestored.
    plateaus: Unmeasured | None = None  # Wide areas that are either clipped or a flat background.

    @cached_property
    def measured_noise(self) -> MeasurementNoise | None:
        """What `sigma=None` would find, for the operators that allow it."""
        try:
            with torch.no_grad():
                return self.problem.operator._measure_noise(self.problem)
        except ValueError:
            return None

    def solve(self, context: Context) -> Tensor:
        problem, picture = self.problem, self.picture
        if picture is None or problem.unmeasured is None:
            return _run(problem, context)
        result = _run(_without_bound_at_clipping(problem, picture), context)
        has_any = problem.unmeasured.pixels.flatten(1).any(1)
        if not read(has_any.all()):  # The others keep their own data step, as they would alone.
            retry = context.for_retry(lambda image: not has_any[image])
            whole = _run(replace(problem, unmeasured=None), retry)
            result = result.where(has_any.view(-1, 1, 1, 1, 1), whole)
        as_given = self.bounded(picture.enlarged(picture.y / picture.gain))
        return as_given.where(picture.enlarged(problem.unmeasured.added), result)

    def solve_with_sigma(self, sigma: Tensor, context: Context) -> Tensor:
        self.problem = replace(self.problem, noise=self.problem.noise._replace(sigma=sigma))
        return self.solve(context)

    def solve_without(self, pixels: Tensor, context: Context) -> Tensor:
        """From now on, these pixels count as added to the picture, and come back as they are."""
        none = torch.zeros_like(pixels)
        known = self.problem.unmeasured or Unmeasured(none, none, none)
        self.problem = replace(self.problem, unmeasured=known._replace(added=known.added | pixels))
        return self.solve(context)

    def censor(self, clipped: Unmeasured, chosen: Tensor) -> None:
        """Take the `clipped` pixels of the `chosen` images as bounds from now on."""
        bright, dark = clipped.too_bright & chosen, clipped.too_dark & chosen
        has_bright, has_dark = read(torch.stack([bright.any(), dark.any()]))
        if self.picture is None or not (has_bright or has_dark):
            return
        if (known := self.problem.unmeasured) is not None:
            bright, dark = bright | known.too_bright, dark | known.too_dark
        noise, unmeasured = self.problem.noise, Unmeasured(clipped.added, bright, dark)
        if has_dark:  # Counts cannot fall below black.
            noise = noise._replace(photons=None)
            self.problem = replace(self.problem, scale_as_counts=None)
        if not self.is_sigma_given:
            inside = self.picture.observed & ~clipped.added
            least = level_of_unclipped(self.picture.y, inside & ~unmeasured.pixels, inside)
            noise = noise._replace(sigma=noise.sigma.maximum(least))
        self.problem = replace(self.problem, noise=noise, unmeasured=unmeasured)

    def bounded(self, x: Tensor) -> Tensor:
        return bounded(self.problem, x)

    def examine(self, result: Tensor) -> Evidence:
        return Evidence(self.problem, result)


def _without_bound_at_clipping(problem: InverseProblem, picture: Picture) -> InverseProblem:
    """A clipped highlight was brighter than white, so a bound at white must wait until the end."""
    if not problem.bounds or problem.bounds[1] is None or problem.unmeasured is None:
        return problem
    is_at_bound = problem.unmeasured.too_bright & (
        picture.y / picture.gain > 0.999 * problem.bounds[1]
    )
    if not read(is_at_bound.any()):
        return problem
    low = problem.bounds[0]
    return replace(problem, bounds=() if low is None else (low, None))


def _run(problem: InverseProblem, context: Context) -> Tensor:
    return plan_restoration(problem, context.settings).run(problem, context)
