"""Restoration, from top to bottom: find what was measured and its noise, plan, execute, check."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.checks import checked
from .._core.context import Context
from .._recording.recorder import record_measured_noise, timed
from ..ops._device import read
from ..ops._statistics import image_means
from .attempts import Attempts
from .complex_prior import check_magnitude_bounds
from .measurement_noise import with_noise
from .picture import as_picture
from .positivity import as_counts_where_suited
from .problem import InverseProblem, Unmeasured
from .real_guess import complex_if_needed
from .result_checks import checks_for
from .sigma_map import with_sigma_map
from .unmeasured import added_borders, clipped_highlights, clipped_shadows

_EXTENSIVE = 0.05  # Where more of a picture is at one extreme, that may be its background.


def restore(attempts: Attempts, context: Context) -> Tensor:
    checks = checks_for(attempts, context.settings)
    result = checked(attempts.solve(context), attempts.examine, checks, context)
    record_measured_noise(attempts.problem.noise.as_sigma, context.place)  # Checks may change it.
    return result if attempts.problem.unmeasured is None else attempts.bounded(result)


@timed("measuring")
def measure(problem: InverseProblem, sigma: Any) -> Attempts:
    """Find the borders, the clipped pixels and the noise.

    A wide area at one extreme may be a flat background, so it is left to the `Clipping` check.
    """
    if problem.flattening.is_complex:
        check_magnitude_bounds(problem.bounds)
    problem = with_sigma_map(problem, sigma)
    if (picture := as_picture(problem)) is None:
        return Attempts(complex_if_needed(with_noise(problem, sigma)), None, sigma is not None)
    added = added_borders(picture)
    inside, none = picture.observed & ~added, torch.zeros_like(added)
    bordered = Unmeasured(added, none, none) if read(added.any()) else None
    problem = with_noise(replace(problem, unmeasured=bordered), sigma)
    too_bright = clipped_highlights(picture, inside)
    too_dark = clipped_shadows(picture, inside, problem.noise)
    attempts = Attempts(problem, picture, sigma is not None)
    shares = image_means((too_bright | too_dark).float())
    is_undecided = shares > _EXTENSIVE
    # With photon counts, a result is flat at black whatever the scene was, so no check can tell.
    if problem.noise.photons is not None:
        is_undecided &= image_means(too_dark.float()) == 0
    has_any, has_undecided = read(torch.stack([shares.any(), is_undecided.any()]))
    if has_any:
        attempts.censor(Unmeasured(added, too_bright, too_dark), ~is_undecided)
    if has_undecided:
        attempts.plateaus = Unmeasured(added, too_bright & is_undecided, too_dark & is_undecided)
    attempts.problem = as_counts_where_suited(attempts.problem)
    return attempts
