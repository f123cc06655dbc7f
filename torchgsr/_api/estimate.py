"""`torchgsr.estimate_noise` and `torchgsr.estimate_sigma`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._inputs.alpha import without_alpha
from .._inputs.images import Batch, as_batch
from .._inputs.values import check_values
from .._noise.levels import white_level
from .._noise.model import NoiseModel
from .._noise.views import View, estimate_in_view, find_views, into_view
from .._solvers.batching import Select, by_kind, last
from ..ops._pyramid import fill_holes
from .entry import entry


@entry
def estimate_noise(image: Any, *, channel_axis: int | None = None) -> NoiseModel:
    """Measure the noise: its level against brightness, its spectrum, clipping and banding.

    This is the model that `denoise` uses when `sigma` is `None`. Pass it as `sigma` to treat a
    folder or a clip alike. Images under 8 pixels a side are too small to show any noise.

    Args:
        image: As for `denoise`. A batch gives one model, measured on all of its images.
        channel_axis: As for `denoise`.
    """
    return model_of(as_batch(image, "image", channel_axis))


def model_of(batch: Batch) -> NoiseModel:
    """One model for all the images of a batch, or all the planes of a stack."""
    if not len(batch.pixels):
        raise ValueError("the batch is empty, so it has no noise to measure")
    stack, observed = _usable(without_alpha(batch))
    if len(stack) > 1:
        stack, observed = (
            stack.transpose(0, 2),
            None if observed is None else observed.transpose(0, 2),
        )
    (view,) = find_views(stack)
    mask = None if observed is None else into_view(view, observed)
    profile = estimate_in_view(view, into_view(view, stack.detach()), batch.work_dtype, mask)
    return NoiseModel._of(profile, view == "mosaic")


@entry
def estimate_sigma(
    image: Any, *, per_channel: bool = False, channel_axis: int | None = None
) -> Any:
    """Sum the noise up as one standard deviation, in the image's own units.

    Camera noise is correlated between neighbours, and needs stronger filtering than its standard
    deviation suggests. For such noise this returns the larger, white-noise level that removes it.
    `estimate_noise` says more, and denoises better. Images under 8 pixels a side give 0.

    Args:
        image: As for `denoise`.
        per_channel: Give each channel's level.
        channel_axis: As for `denoise`.

    Returns:
        For a tensor, a tensor with one value an image: `(B,)`, or 0-d without a batch. For an array
            or a PIL image, a float. With `per_channel`, a `(B, C, 1, 1)` tensor.
    """
    batch = as_batch(image, "image", channel_axis)
    if per_channel:
        return white_levels(*_usable(batch), batch.work_dtype)[..., 0]
    levels = sigma_of(batch)
    if not isinstance(image, Tensor):
        return float(levels)
    return levels if image.ndim == 4 else levels[0]


def sigma_of(batch: Batch) -> Tensor:
    """`(B,)`."""
    return white_levels(*_usable(without_alpha(batch)), batch.work_dtype).mean((1, 2, 3, 4))


def white_levels(images: Tensor, observed: Tensor | None, dtype: torch.dtype) -> Tensor:
    """`(B, C, 1, 1, 1)`."""

    def run(view: View, select: Select, _: float) -> Iterator[Tensor]:
        own = into_view(view, select(images))
        mask = None if observed is None else into_view(view, select(observed))
        levels = white_level(own, estimate_in_view(view, own, dtype, mask))
        yield (
            levels
            if view == "plain"
            else levels.mean(1, keepdim=True).expand(-1, images.shape[1], 1, 1, 1)
        )

    return last(by_kind(find_views(images), run)) if len(images) else images[..., :1, :1]


def _usable(batch: Batch) -> tuple[Tensor, Tensor | None]:
    observed = check_values(batch.pixels, None, batch.observed)
    return batch.pixels if observed is None else fill_holes(batch.pixels, observed), observed
