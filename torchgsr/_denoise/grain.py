"""Grain: a share of the luma that was removed is given back, once the result has been checked.

A lower strength would keep only the noise that looks like structure, as worm-like streaks.
"""

from collections.abc import Callable

from torch import Tensor

from .._core.context import Context
from .._core.plan import unchanged
from .._measure.impulses import mark_impulses
from .._measure.signal import Signal
from ..ops._statistics import saturated


def with_grain(
    given: Signal, context: Context, task: Callable[[Signal, Context], Tensor]
) -> Tensor:
    add_grain = _adder(given, context.settings.grain) if context.settings.grain else unchanged
    return add_grain(task(given, context.part(1, add_grain)))


def _adder(given: Signal, share: float) -> Callable[[Tensor], Tensor]:
    """Holes, impulses and alpha get none. The parts of a complex image each get their own."""
    images = given.images
    counted = (mark_impulses(given.filled()) if given.hot_pixels else given).colour_mask()
    parts = 1 + given.is_complex, -1
    weights = counted.unflatten(1, parts).to(images.dtype)
    weights = weights / weights.sum(2, keepdim=True).clamp(min=1)

    def add_grain(x: Tensor) -> Tensor:
        removed = saturated(images - x).where(counted, 0).unflatten(1, parts)
        luma = (weights * removed).sum(2, keepdim=True).expand_as(removed).flatten(1, 2)
        return saturated(x.add(luma, alpha=share)).where(counted, x)

    return add_grain
