"""Measure: which pixels are impulses, for `hot_pixels=True` to fill as holes."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._noise.impulses import far_from, hot_pixels, scattered_extremes
from .._noise.levels import level_at
from .._noise.model import NoiseModel
from ..ops._pyramid import fill_holes
from .signal import Signal
from .stages import through
from .survey import Layout, Survey


@torch.no_grad()
def find_impulses(given: Signal, model: NoiseModel | None, has_alpha: Sequence[bool]) -> Tensor:
    """A mask of the images' shape. The noise is measured without the likeliest of them."""
    images = given.images.detach()
    suspects = scattered_extremes(images)
    observed = ~suspects if given.observed is None else given.observed & ~suspects
    survey = Survey.of(
        replace(given, images=fill_holes(images, observed), observed=observed), model, has_alpha
    )
    found = {layout: _in_layout(images, survey, layout) for layout in set(survey.layouts)}
    return torch.stack([found[layout][image] for image, layout in enumerate(survey.layouts)])


def _in_layout(images: Tensor, survey: Survey, layout: Layout) -> Tensor:
    signal, undo = through(layout.stages, survey.signal(layout))
    own = through(layout.stages, survey.given.with_images(images))[0].images
    guess = signal.images if signal.observed is None else fill_holes(own, signal.observed)

    def level(brightness: Tensor) -> Tensor:
        return signal.sigma if signal.noise is None else level_at(brightness, signal.noise)  # type: ignore[return-value]

    is_impulse = far_from(guess, own, level) | hot_pixels(guess, level)
    return undo(own.masked_fill(is_impulse, torch.nan)).isnan()
