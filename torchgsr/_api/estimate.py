"""`torchgsr.estimate_noise` and `torchgsr.estimate_sigma`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._inputs.images import Batch, as_batch
from .._noise.clipping import clear_of_clipping
from .._noise.levels import white_level
from .._noise.model import NoiseModel
from .._solvers.outliers import find_impulses
from .._solvers.survey import Survey
from .._solvers.twins import find_runs, first_of_each_run
from ..ops._pyramid import fill_holes
from .entry import entry
from .signals import checked


@entry
def estimate_noise(image: Any, *, channel_axis: int | None = None) -> NoiseModel:
    """Measure the noise: its level against brightness, its spectrum, clipping and banding.

    This is the model that `denoise` uses when `sigma` is `None`. Pass it as `sigma` to treat a
    folder or a clip alike. Images under 8 pixels a side are too small to show any noise.

    Args:
        image: As for `denoise`. A batch gives one model, measured on up to 16 of its images.
        channel_axis: As for `denoise`.

    Examples:
        >>> noisy = 0.5 + 0.1 * torch.randn(128, 128)
        >>> model = torchgsr.estimate_noise(noisy)
        >>> round(float(model.level(0.5)[0]), 1)
        0.1
    """
    return model_of(as_batch(image, "image", channel_axis))


def model_of(batch: Batch, hot_pixels: bool = False) -> NoiseModel:
    """One model for all the images of a batch, or all the planes of a stack."""
    if not len(batch.pixels):
        raise ValueError("the batch is empty, so it has no noise to measure")
    return model_in(survey_of(batch, pooled=True, hot_pixels=hot_pixels))


def model_in(survey: Survey) -> NoiseModel:
    """That of its first image."""
    layout = survey.layouts[0]
    return NoiseModel._of(survey.noises[layout], layout.view == "mosaic")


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

    Examples:
        >>> round(float(torchgsr.estimate_sigma(0.1 * torch.randn(128, 128))), 1)
        0.1
    """
    batch = as_batch(image, "image", channel_axis)
    if not len(batch.pixels):
        return batch.pixels[:, :, 0, :1, :1] if per_channel else batch.pixels[:, 0, 0, 0, 0]
    if per_channel:
        survey, channels = survey_of(batch, may_have_alpha=False), batch.pixels.shape[1]
        return torch.stack([one.expand(channels) for one in _levels(survey)])[..., None, None]
    levels = sigma_in(survey_of(batch))
    if not isinstance(image, Tensor):
        return float(levels)
    return levels if image.ndim == 4 else levels[0]


def survey_of(
    batch: Batch, pooled: bool = False, may_have_alpha: bool = True, hot_pixels: bool = False
) -> Survey:
    """`pooled` takes the images of the batch for the planes of one stack."""
    signal, _, has_alpha = checked(batch, None, may_have_alpha, hot_pixels)
    images, observed = signal.images, signal.observed
    images = images if observed is None else fill_holes(images, observed)
    if hot_pixels:
        sound = ~find_impulses(signal.with_images(images), None, has_alpha)
        observed = sound if observed is None else observed & sound
        images = fill_holes(images, observed)
    if pooled and len(images) > 1:
        images, has_alpha = images.transpose(0, 2), [all(has_alpha)]
        observed = None if observed is None else observed.transpose(0, 2)
    signal = replace(signal, images=images, observed=observed)
    if signal.content != "image":
        (runs,) = find_runs(signal)
        signal = first_of_each_run(signal, runs)
    return Survey.of(signal, None, has_alpha)


def sigma_in(survey: Survey) -> Tensor:
    """`(B,)`: the level of white noise that takes about the same filtering."""
    return torch.stack([levels.mean() for levels in _levels(survey)])


def _levels(survey: Survey) -> list[Tensor]:
    """For each image, a level for each channel, or one for them all."""
    found = {}
    for layout, noise in survey.noises.items():
        levels = white_level(
            clear_of_clipping(survey.laid_out(layout).images, noise), noise
        ).flatten(1)
        found[layout] = levels if layout.view == "plain" else levels.mean(1, keepdim=True)
    return [found[layout][image] for image, layout in enumerate(survey.layouts)]
