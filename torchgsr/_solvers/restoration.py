"""General restoration: minimise `f(x) + prior(x)`, where the data term `f` knows the measurements.

It is plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013), with one pass of the group
filter `P` as the prior. Here there is also momentum `m`, and the dual variable fades by `memory`:

    z ← argmin f(z) + ρₖ/2·‖z - (x + m·(x - x_before) - u)‖²
    x ← P(z + u, σₖ)
    u ← memory·(u + z - x)
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._presets.tuned import Annealing
from ..ops._colour import Components
from ..ops._statistics import Units
from .group_filter import NoiseLeft
from .job import Job
from .terms.protocol import DataTerm, Map

# From a batch, the level of its error, the pass's number and what the data step added to it.
Prior = Callable[[Tensor, Tensor, int, Tensor], Tensor]


def restore(
    term: DataTerm,
    schedule: Annealing,
    job: Job,
    prior: Prior | None = None,
    bound: Map | None = None,
) -> Tensor:
    """`bound` keeps an estimate within the values that the user allows."""
    prior = prior or _group_prior(schedule, job)
    x, levels, weights, noisiness = term.course(schedule)
    z, before, u = x, x, torch.zeros_like(x)
    observer = job.observer.part(0, lambda x: term.image(x, weights[-1]))
    for number, step in enumerate(schedule.passes):
        z = term.step(x.lerp(before, -step.momentum) - u, weights[number], z)
        before, x = x, prior(z + u, levels[number], number, noisiness * (z + u - x))
        x = x if bound is None else bound(x)
        u = schedule.memory * (u + z - x)
        observer.show(x)
    return term.image(x, weights[-1])


def _group_prior(schedule: Annealing, job: Job) -> Prior:
    group_filter = job.group_filter(schedule.passes)

    def prior(images: Tensor, level: Tensor, number: int, added: Tensor) -> Tensor:
        with torch_on_one_thread():
            step, units = schedule.passes[number], Units.of(images, job.dtype)
            z = units.apply(images)
            components, noise = Components.plain(z), NoiseLeft(units.variance(level))
            if step.discount:  # Where the measurements added much, they found missing detail.
                added = components.of((added / units.scale).to(z.dtype))
                noise = noise._replace(removed=added.square())
            return units.undo(components.undo(group_filter(components.of(z), noise, step, number)))

    return prior
