"""What denoising does only for clips and volumes."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.context import Context
from .._measure.frame_pairs import find_runs, first_of_each_run, has_repeats
from .._measure.signal import Piece, Signal

Denoise = Callable[[Signal, Context], Tensor]  # Measures, plans and executes.


def denoise_stack(given: Signal, context: Context, directly: Denoise) -> Tensor:
    """A repeated plane has the same noise as its original, so it counts once and changes alike."""
    if not any(map(has_repeats, runs := find_runs(given))):
        return directly(given, context)
    results = []
    for image, own in enumerate(runs):
        stack = given.take([Piece(image)])
        distinct = first_of_each_run(stack, own)
        x = directly(distinct.filled(), context.part(1 / len(runs)))
        results.append(stack.images + (x - distinct.images)[:, :, own])
    return context.observer.show(torch.cat(results))
