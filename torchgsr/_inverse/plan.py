"""How an inverse problem is solved, decided from its operator and its noise before any work."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.context import Context
from .._core.plan import Plan, Stage
from .._noise.counts import Photons
from .._presets import tuned
from .._presets.tuned import Annealing
from .._settings import Settings
from ..ops._device import read
from ..ops._statistics import image_means, root
from . import stages
from .admm import solve
from .complex_prior import complex_prior
from .data_steps import CONJUGATE_GRADIENTS, GAUSS_NEWTON, DataStep, censored, photon_counts
from .far_margins import Margins, far_margins, within
from .positivity import as_counts
from .probing import is_never_negative
from .problem import InverseProblem
from .refinement import Refinement
from .stabilising import stabilise
from .terms.protocol import Linear, Prior


@dataclass(frozen=True)
class Restoration:
    data_step: DataStep
    annealing: Annealing
    unfiltered: Margins = ()

    def run(self, problem: InverseProblem, context: Context) -> Tensor:
        term, is_complex = self.data_step.term_for(problem), problem.flattening.is_complex

        def adapt(prior: Prior) -> Prior:
            prior = within(self.unfiltered, prior) if any(map(any, self.unfiltered)) else prior
            return complex_prior(prior, problem.bounds) if is_complex else prior

        context = context.at(context.place.starting_at(*self._first_filtered(problem)))
        return solve(term, self.annealing, context, () if is_complex else problem.bounds, adapt)

    def _first_filtered(self, problem: InverseProblem) -> list[int]:
        """The corner of what is filtered, which an extended scene puts outside the frame."""
        border = problem.operator._edge_blur
        added = (*[(0, 0)] * 3, *(border.margins() if border else ()))[-3:]
        skipped = self.unfiltered or ((0, 0),) * 3
        return [left_out[0] - margin[0] for left_out, margin in zip(skipped, added, strict=True)]

    def __str__(self) -> str:
        fewest, most = len(self.annealing.passes), self.annealing.most_passes
        passes = f"{fewest} to {most}" if most > fewest else fewest
        return f"ADMM ({self.data_step.name}, {passes} passes)"


def plan_restoration(problem: InverseProblem, settings: Settings) -> Plan:
    operator, linear, noise = problem.operator, problem.linear, problem.noise
    _, channels, depth, _, _ = problem.like.shape
    content = problem.flattening.images.content if depth > 1 else "image"
    task = "clip" if content == "video" else "restore"
    chosen: list[Stage] = [stages.keep_in_bounds] * bool(problem.bounds)
    chosen += stages.for_complex_images(problem)
    chosen += [stages.extend_scene] * (operator._edge_blur is not None)
    chosen += [stages.transform_kernel] * operator._wraps_round
    photons = noise.photons
    if photons is None and problem.scale_as_counts is not None:
        photons = as_counts(problem.scale_as_counts, noise.sigma)
    if linear is None:
        chosen += [stabilise] * (noise.photons is not None)
        chosen, step = [*chosen, stages.normalise_nonlinear], GAUSS_NEWTON
    elif photons is not None and _fits_photons(photons, linear, problem):
        task, step = "photons3d" if content == "volume" else "photons", photon_counts(photons)
    else:
        chosen += [stages.normalise, *[stages.weigh] * (noise.weights is not None)]
        step = CONJUGATE_GRADIENTS if problem.unmeasured else operator._data_step(problem)
    is_counted = task.startswith("photons")
    step = censored(step) if problem.unmeasured else step
    annealing = tuned.annealing(settings, task, channels > 1, content)
    if is_counted and operator._edge_blur is not None:
        return Plan(tuple(chosen), Restoration(step, annealing, far_margins(operator._edge_blur)))
    if problem.initial is not None and not is_counted:
        return Plan(tuple(chosen), Refinement(lambda one: Restoration(one, annealing), step))
    return Plan(tuple(chosen), Restoration(step, annealing))


def _fits_photons(photons: Photons, operator: Linear, problem: InverseProblem) -> bool:
    """The Poisson term needs H ≥ 0, and the scene's darkest level to be flat in y, within σ."""
    flat = operator.forward(torch.ones_like(problem.like)).detach()
    total, energy, count = (image_means(x.to(flat)) for x in (flat, flat.square(), flat != 0))
    unevenness = root(1 - total.square() / (energy * count))  # Of what is not masked.
    is_even = read((photons.least.abs() * unevenness <= problem.noise.sigma).all(), True)
    return bool(is_even) and is_never_negative(operator, problem.like)
