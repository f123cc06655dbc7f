"""Restoration, from top to bottom: find what was measured and its noise, plan, execute, check."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.checks import checked
from .._core.context import Context
from ..ops._device import read
from .attempts import Attempts
from .measurement_noise import level_between, with_noise
from .picture import Picture, as_picture
from .problem import InverseProblem, Unmeasured
from .result_checks import checks_for
from .unmeasured import added_borders, clipped_highlights, clipped_shadows


def restore(problem: InverseProblem, sigma: Any, context: Context) -> Tensor:
    picture = as_picture(problem)
    problem = _measure(problem, picture, sigma) if picture else with_noise(problem, sigma)
    attempts = Attempts(problem, picture, is_sigma_given=sigma is not None)
    checks = checks_for(attempts, context.settings)
    return checked(attempts.solve(context), attempts.examine, checks, context)


def _measure(problem: InverseProblem, picture: Picture, sigma: Any) -> InverseProblem:
    added = added_borders(picture)
    inside, none = picture.observed & ~added, torch.zeros_like(added)
    bordered = Unmeasured(added, none, none) if read(added.any()) else None
    noise = with_noise(replace(problem, unmeasured=bordered), sigma).noise
    too_dark = clipped_shadows(picture, inside, noise)
    unmeasured = Unmeasured(added, clipped_highlights(picture, inside), too_dark)
    has_any, has_dark = read(torch.stack([unmeasured.pixels.any(), too_dark.any()]))
    if not has_any:
        return replace(problem, noise=noise)
    if has_dark:  # Counts cannot fall below black.
        noise = noise._replace(photons=None)
    if sigma is None:
        least = level_between(picture.y, inside & ~unmeasured.pixels, inside)
        noise = noise._replace(sigma=noise.sigma.maximum(least))
    return replace(problem, noise=noise, unmeasured=unmeasured)
