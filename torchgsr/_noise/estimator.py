"""Measure each image's noise: its banding, its level against brightness, and its spectrum."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..ops._device import image_by_image, read
from ..ops._statistics import Units, contrast, copied_share, per_image, saturated
from .banding import measure_banding, remove_banding
from .blocks import SIDE, Blocks
from .candidates import fit_candidates
from .features import with_edges
from .hazard import predict_with_hazards, with_fallback, with_some_floor
from .many_bands import REGRESSION_BANDS, band_levels
from .mixture import mix_candidates
from .noise import Noise

Measure = Callable[[Tensor, Tensor | None, Tensor | None], Noise]  # Of images, mask and pairs.

_PLANES = 16
_MOST_COPIED = 0.002  # The share of detail that repeats by chance. Above it, a codec copied blocks.
_MOST_LEFT = 0.7  # The contrast of two frames' difference over a frame's. Above it, scenes differ.


def measure_noise(
    images: Tensor,
    dtype: torch.dtype,
    observed: Tensor | None = None,
    paired: Tensor | None = None,
    errs_high: bool = False,
) -> Noise:
    """For `(B, C, D, H, W)`, computed in `dtype`. Holes must hold values in the image's range.

    `paired` are later frames of the same scenes. Then the difference from them is measured.
    In doubt the level errs low, unless it `errs_high`: deblurring amplifies noise that is missed.
    """
    planes = slice(None, None, -(-images.shape[2] // _PLANES))
    images = images[:, :, planes]
    observed, paired = (one if one is None else one[:, :, planes] for one in (observed, paired))
    # Only the channels of RGB share their noise. Others are measured one by one.
    if 1 < images.shape[1] < REGRESSION_BANDS and images.shape[1] != 3:
        seen, later = [
            one if one is None else one.expand_as(images).flatten(0, 1)[:, None]
            for one in (observed, paired)
        ]
        noise = measure_noise(images.flatten(0, 1)[:, None], dtype, seen, later, errs_high)
        return noise.map(lambda one: one[:, 0].unflatten(0, images.shape[:2]))
    return in_unit_range(partial(_measure, errs_high), images, dtype, observed, paired)


def in_unit_range(
    measure: Measure,
    images: Tensor,
    dtype: torch.dtype,
    observed: Tensor | None,
    paired: Tensor | None = None,
) -> Noise:
    """`measure` each image, scaled to about -1 to 1, and give its noise in the image's units."""
    return Noise(*image_by_image(partial(_scaled, measure, dtype), images, observed, paired))


def _scaled(
    measure: Measure,
    dtype: torch.dtype,
    images: Tensor,
    observed: Tensor | None,
    paired: Tensor | None,
) -> Noise:
    units = Units.of(images, dtype, by_channel=True)
    noise = measure(units.apply(images), observed, None if paired is None else units.apply(paired))
    noise = noise.map(lambda one: one.to(images.dtype))
    noise = noise.in_units(units.scale[..., 0, 0], units.offset[..., 0, 0])
    # The last knots lie above the brightest pixel, so perhaps above the largest float.
    brightness, levels, spill = map(saturated, (noise.brightness, noise.levels, noise.spill))
    return noise._replace(brightness=brightness, levels=levels, spill=spill)


def _measure(errs_high: bool, y: Tensor, observed: Tensor | None, paired: Tensor | None) -> Noise:
    if min(y.shape[-2:]) < SIDE:
        return Noise.white(y.new_zeros(y.shape[:2]))
    if y.shape[1] >= REGRESSION_BANDS:
        return Noise.white(band_levels(y, observed))
    if paired is not None:
        return _of_pair(y, paired, observed)
    return _fit(y, y, observed, errs_high=errs_high)


def _fit(
    y: Tensor,
    detail: Tensor,
    observed: Tensor | None,
    is_difference: Tensor | None = None,
    errs_high: bool = False,
) -> Noise:
    """`is_difference` marks a difference of frames, where texture cancels and so is no hazard."""
    banding, is_doubtful = measure_banding(y)
    detail = detail if is_doubtful is None else remove_banding(detail, banding)
    candidates = fit_candidates(Blocks.of(y, detail, observed))
    if is_difference is None:
        prediction, hazards = predict_with_hazards(candidates.features)
    else:
        is_difference = is_difference.view(-1, 1)
        prediction, hazards = predict_with_hazards(with_edges(candidates.features, is_difference))
        hazards = hazards * ~is_difference
    prediction = with_some_floor(prediction) if errs_high else with_fallback(prediction, hazards)
    noise = mix_candidates(candidates, prediction, banding)
    confidence = noise.confidence.minimum(1 - hazards.detach().amax(1, keepdim=True))
    if is_doubtful is not None:
        confidence = confidence.where(~is_doubtful, confidence / 2)
    return noise._replace(confidence=confidence.nan_to_num())  # Absurd values can overflow it.


def _of_pair(y: Tensor, paired: Tensor, observed: Tensor | None) -> Noise:
    """From the difference of two frames, unless they show different scenes."""
    difference = (y - paired) * 0.5**0.5
    # Heavy noise has contrast too, but far less than its standard deviation.
    most = _MOST_LEFT * contrast(y).maximum(per_image(difference.flatten(1).std(1)))
    is_same_scene = contrast(difference) <= most
    noise = _fit(y, difference.where(is_same_scene, y), observed, is_same_scene)
    is_copied = copied_share(y, paired).mean(1) > _MOST_COPIED
    if not any(read(is_copied)):
        return noise
    # Copied blocks hide their noise from the difference, so the frames alone may show more.
    alone = _fit(y, y, observed)
    is_more = is_copied & (alone.levels.mean((1, 2)) > noise.levels.mean((1, 2)))
    pairs = zip(alone, noise, strict=True)
    return Noise(*(a.where(is_more.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
