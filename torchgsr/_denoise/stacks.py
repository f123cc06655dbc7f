"""What denoising does only for clips and volumes."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core.checks import checked
from .._core.context import Context
from .._measure.frame_pairs import find_runs, first_of_each_run, has_repeats
from .._measure.signal import Piece, Signal
from .._noise.model import NoiseModel
from .stack_checks import LEVEL_DOUBT, Denoise, Denoised, can_be_checked, checks_for
from .stack_measurements import Stack


def denoise_stack(given: Signal, context: Context, denoise: Denoise) -> Tensor:
    """`denoise` each stack, and check the result.

    A repeated plane has the same noise as its original, so it counts once and changes alike.
    """
    if given.is_unread:
        return denoise(given, context)
    if not any(map(has_repeats, runs := find_runs(given))):
        return _denoise_distinct(given, context, denoise)
    results = []
    for image, own in enumerate(runs):
        stack = given.take([Piece(image)])
        distinct = first_of_each_run(stack, own)
        x = _denoise_distinct(distinct.filled(), context.part(1 / len(runs)), denoise)
        results.append(stack.images + (x - distinct.images)[:, :, own])
    return context.observer.show(torch.cat(results))


def _denoise_distinct(given: Signal, context: Context, denoise: Denoise) -> Tensor:
    """Each stack is checked alone, so that its result does not depend on its batch."""
    first = denoise(given, context)
    own, results = first.split(1), []
    for image, result in enumerate(own):
        stack = Stack(given.take([Piece(image)]))
        checks = checks_for(stack) if can_be_checked(stack.given, context) else []
        results.append(checked(result, partial(Denoised, stack, denoise), checks, context.part(0)))
    if all(new is old for new, old in zip(results, own, strict=True)):
        return first
    return context.observer.show(torch.cat(results))


def measured_for_tiles(sample: Signal, model: NoiseModel | None, context: Context) -> Stack | None:
    """What tiles must agree on. The level is checked here, before any of them is filtered."""
    distinct = first_of_each_run(replace(sample, hot_pixels=False), *find_runs(sample))
    if not can_be_checked(distinct, context):
        return None
    stack = Stack(distinct, model)
    if stack.is_measured and stack.refit and not stack.refit.looks_like_noise:
        context.doubt(LEVEL_DOUBT)
    return stack
