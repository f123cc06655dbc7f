"""The solver: minimise `f(x) + prior(x)`, where the data term `f` knows the measurements.

It is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013), with one pass of the group
filter `P` as the prior. Here there is also momentum `m`, and the dual variable fades by `memory`:

    z ← argmin f(z) + ρₖ/2·‖z - (x + m·(x - x_before) - u)‖²
    x ← P(z + u, σₖ)
    u ← memory·(u + z - x)

The level σₖ falls through a schedule of passes. More follow at its last level, until the estimate
has converged.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.context import Context
from .._core.group_filter import NoiseLeft
from .._presets.tuned import CYCLE, Annealing
from .._recording.recorder import record_decisions
from ..ops._colour import Components
from ..ops._device import read
from ..ops._statistics import Units
from .convergence import Drift
from .terms.protocol import DataTerm, Prior

_log = logging.getLogger("torchgsr.solver")


class Residuals(NamedTuple):
    """`(B,)` root mean squares, in the solver's units (Boyd et al., 2011, section 3.3)."""

    primal: Tensor  # z - x: how far the data step and the prior still disagree.
    dual: Tensor  # ρₖ·(x - x_before): how far the estimate still moves.


class Admm:
    """Call `step` until `is_done`, and then take the `image`."""

    def __init__(
        self, term: DataTerm, annealing: Annealing, prior: Prior, bounds: Sequence[Any] = ()
    ) -> None:
        self.term, self.annealing, self.prior = term, annealing, prior
        self.bounds = [None if end is None else term.to_variable(end) for end in bounds]
        self.x, self.levels, self.weights, self.noisiness = term.continuation(annealing)
        self.z, self.before, self.u = self.x, self.x, torch.zeros_like(self.x)
        self.weight, self.steps_done, self.drift = self.weights[0], 0, Drift()
        self.is_moving: Tensor | None = None  # (B, 1, 1, 1, 1), once the schedule has run.
        self.is_done = False

    def step(self) -> None:
        x, u, k = self.x, self.u, self.steps_done
        level, self.weight = self._level_and_weight(k)
        ahead = x.lerp(self.before, -self.annealing.pass_at(k).momentum)
        z = self.term.step(ahead - u, self.weight, self.z)
        filtered = self.prior(z + u, level, k, self.noisiness * (z + u - x))
        filtered = filtered.clamp(*self.bounds) if self.bounds else filtered
        # An image that has converged waits for the others, so it ends as it would alone.
        self.x = filtered if self.is_moving is None else filtered.where(self.is_moving, x)
        self.u = self.annealing.memory * (u + z - self.x)
        self.z, self.before, self.steps_done = z, x, k + 1
        self.is_done = self.steps_done == self.annealing.most_passes or self._has_converged(level)

    def residuals(self) -> Residuals:
        """Of the last step."""
        both = self.z - self.x, self.weight * (self.x - self.before)
        return Residuals(*(one.detach().square().flatten(1).mean(1).sqrt() for one in both))

    def image(self) -> Tensor:
        """The result, if the iteration were to end here."""
        _, weight = self._level_and_weight(self.annealing.most_passes)
        return self.term.image(self.x, self.annealing.last_trust * weight)

    def _level_and_weight(self, number: int) -> tuple[Tensor, Tensor]:
        """After the schedule, they stay at its last."""
        number = min(number, len(self.levels) - 1)
        gain = self.term.level_factor(self.x, self.annealing)
        if gain is None:
            return self.levels[number], self.weights[number]
        return gain * self.levels[number], self.weights[number] / gain.square()

    def _has_converged(self, level: Tensor) -> bool:
        """It is asked when the schedule ends, and then after each cycle of passes."""
        scheduled, as_image = len(self.annealing.passes), self.term.from_variable
        extra = self.steps_done - scheduled
        may_stop = self.annealing.stops_early and scheduled < self.annealing.most_passes
        if not may_stop or extra <= -CYCLE:
            return False
        self.drift.add(as_image(self.x) - as_image(self.before))
        if extra % CYCLE:
            return False
        power = self.drift.power(as_image(self.x + level) - as_image(self.x))
        self.is_moving, self.drift = power > self.annealing.tolerance, Drift()
        return not read(self.is_moving.any())


def solve(
    term: DataTerm,
    annealing: Annealing,
    context: Context,
    bounds: Sequence[Any] = (),
    adapt: Callable[[Prior], Prior] = lambda prior: prior,
) -> Tensor:
    if "solver_passes" in context.kept_decisions:
        annealing = annealing.with_exactly(context.kept_decisions["solver_passes"])
    solver = Admm(term, annealing, adapt(_group_prior(annealing, context)), bounds)
    while not solver.is_done:
        solver.step()
        if _log.isEnabledFor(logging.DEBUG):  # Reading them waits for the device.
            primal, dual = (read(one.max()) for one in solver.residuals())
            _log.debug("pass %d: primal residual %.3g, dual %.3g", solver.steps_done, primal, dual)
        if context.observer.on_estimate is not None:
            context.observer.show(solver.image())
    record_decisions(context.place, solver_passes=solver.steps_done)
    return solver.image()


def _group_prior(annealing: Annealing, context: Context) -> Prior:
    scheduled = context.group_filter(annealing.passes)
    extra = replace(scheduled, advance=lambda _: None)  # Their number is not known in advance.

    def prior(images: Tensor, level: Tensor, number: int, added: Tensor) -> Tensor:
        with torch_on_one_thread():
            group_filter = scheduled if number < len(annealing.passes) else extra
            step, units = annealing.pass_at(number), Units.of(images, context.dtype)
            z = units.apply(images)
            components, noise = Components.plain(z), NoiseLeft(units.variance(level))
            if step.discount:  # Where the measurements added much, they found missing detail.
                added = components.of((added / units.scale).to(z.dtype))
                noise = noise._replace(removed=added.square())
            return units.undo(components.undo(group_filter(components.of(z), noise, step, number)))

    return prior
