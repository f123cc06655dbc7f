"""Denoising, from top to bottom: measure, plan, execute, check."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._core.context import Context
from .._core.plan import unchanged
from .._measure.analysis import Analysis
from .._measure.enlargement import undo_enlargement
from .._measure.impulses import mark_impulses
from .._measure.phase import without_phase
from .._measure.signal import Piece, Signal
from .._tiles.windows import cross_faded, windows
from ..ops._statistics import saturated
from .checks import ChromaIsSmooth, check_result
from .execute import PlannedPiece, execute
from .grain import with_grain
from .plan import guides_chroma, plan_denoising
from .stacks import Denoise, denoise_stack

# Fills a signal's holes and removes its noise. Inpainting builds on denoising, so it is passed in.
Inpaint = Callable[[Signal, Context], Tensor]


def denoise(given: Signal, context: Context, inpaint: Inpaint) -> Tensor:
    """Pixels that were not observed are neither read nor changed."""
    return with_grain(given, context, partial(_without_grain, inpaint=inpaint))


def _without_grain(given: Signal, context: Context, inpaint: Inpaint) -> Tensor:
    images, observed = given.images, given.observed

    def keep_holes(x: Tensor) -> Tensor:
        return saturated(x) if observed is None else saturated(x).where(observed, images)

    def at_own_size(signal: Signal, context: Context) -> Tensor:
        if signal.hot_pixels:
            return inpaint(mark_impulses(signal), context)
        return _checked(Analysis.of(signal), context)

    def denoise_planes(signal: Signal, context: Context) -> Tensor:
        return _without_enlargement(signal.with_facts(), context, at_own_size)

    given, context = given.filled(), context.part(1, keep_holes)
    if given.is_complex:
        return keep_holes(without_phase(given, context, partial(_without_grain, inpaint=inpaint)))
    if images.shape[2] > 1:
        return keep_holes(denoise_stack(given, context, denoise_planes))
    return keep_holes(denoise_planes(given, context))


def _without_enlargement(given: Signal, context: Context, at_own_size: Denoise) -> Tensor:
    """Images whose pixels were repeated go one by one, as each has its own size."""
    count = len(given.images)
    if not any(facts.has_repeated_lines for facts in given.facts):
        return at_own_size(given, context)
    staged = [undo_enlargement(given.take([Piece(image)])) for image in range(count)]
    if all(undo is unchanged for _, undo in staged):
        return at_own_size(given, context)
    if count == 1:
        ((signal, undo),) = staged
        return undo(at_own_size(signal, context.part(1, undo)))
    results = [undo(at_own_size(signal, context.part(1 / count))) for signal, undo in staged]
    return context.observer.show(torch.cat(results))


def _checked(analysis: Analysis, context: Context) -> Tensor:
    def with_full_chroma(retry: Context) -> Tensor:
        decisions = {**context.kept_decisions, "filters_chroma": True}
        return denoise_analysed(analysis, replace(retry, kept_decisions=decisions))

    result, planned = _planned_and_executed(analysis, context)
    guided = {one.piece.image for one in planned if guides_chroma(one.plan)}
    chroma = ChromaIsSmooth([image in guided for image in range(len(result))], with_full_chroma)
    return check_result(analysis.given, result, chroma, context)


def denoise_analysed(analysis: Analysis, context: Context) -> Tensor:
    return _planned_and_executed(analysis, context)[0]


def _planned_and_executed(
    analysis: Analysis, context: Context
) -> tuple[Tensor, list[PlannedPiece]]:
    """A long stack is planned and executed a window of planes at a time."""
    images, planned = analysis.given.images, list[PlannedPiece]()

    def run(own: Analysis, share: Context) -> Tensor:
        planned.extend(plans := plan_denoising(own, context))
        return execute(plans, own, share)

    parts = windows(images.shape[2], images[0, :, 0].numel())
    if len(parts) == 1 or analysis.given.decisions is not None:  # A tile is small enough already.
        return run(analysis, context), planned

    def restore(planes: slice) -> Tensor:
        pieces = [Piece(image, planes) for image in range(len(images))]
        window = replace(analysis, given=analysis.given.take(pieces))
        return run(window, context.part(1 / len(parts)))

    return context.observer.show(torch.cat(list(cross_faded(parts, restore)), 2)), planned
