"""Denoising, from top to bottom: measure, plan, execute."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._noise.model import NoiseModel
from ..ops._pyramid import fill_holes
from .inpainting import inpaint
from .job import Job
from .outliers import find_impulses
from .signal import Piece, Signal
from .survey import Survey
from .twins import find_runs, first_of_each_run, has_repeats
from .windows import denoise_surveyed


def denoise(
    given: Signal,
    model: NoiseModel | None,
    job: Job,
    has_alpha: Sequence[bool] = (),
    hot_pixels: bool = False,
) -> Tensor:
    """Pixels that were not observed are neither read nor changed."""
    images, observed = given.images, given.observed

    def keep_holes(x: Tensor) -> Tensor:
        return x if observed is None else x.where(observed, images)

    if observed is not None:
        given = given.with_images(fill_holes(images, observed))
    if images.shape[2] > 1 and any(map(has_repeats, runs := find_runs(given))):
        return keep_holes(_without_repeats(given, runs, model, job, has_alpha, hot_pixels))
    job = job.part(1, keep_holes)
    if hot_pixels:
        sound = ~find_impulses(given, model, has_alpha)
        given = replace(given, observed=sound if observed is None else sound & observed)
        return keep_holes(inpaint(given, model, job, has_alpha))
    return keep_holes(denoise_surveyed(Survey.of(given, model, has_alpha), job))


def _without_repeats(
    given: Signal,
    runs: list[list[int]],
    model: NoiseModel | None,
    job: Job,
    has_alpha: Sequence[bool],
    hot_pixels: bool,
) -> Tensor:
    """A repeated plane has the same noise as its original, so it counts once and changes alike."""
    results = []
    for image, own in enumerate(runs):
        stack = given.take([Piece(image)])
        distinct = first_of_each_run(stack, own)
        part = job.part(1 / len(runs))
        x = denoise(distinct, model, part, has_alpha[image : image + 1], hot_pixels)
        results.append(stack.images + (x - distinct.images)[:, :, own])
    return job.observer.show(torch.cat(results))
