"""Measure each image's noise: its banding, its level against brightness, and its spectrum."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._device import exact_matmul, read
from ..ops._statistics import Units
from . import fitted, spectrum
from .banding import measure_banding, remove_banding
from .blocks import SIDE, Blocks, transform
from .clipping import find_spill
from .curve import TINY, Curve, fit_curve
from .many_bands import LEAST_BANDS, band_levels
from .profile import Profile

_PLANES = 16
_BINS = 64
_PADDED_WEIGHT = 0.1  # Of a block with a constant corner. Dark photon counts have those too.
_CROWD = 16  # A brightness counts for no more than one part in this many, however much has it.


class Measurement(NamedTuple):
    curve: Curve
    evidence: spectrum.Evidence
    limits: Tensor  # (B, C, 2): the least and the greatest value.
    piles: Tensor  # (B, C, 2): the share of pixels on each.
    is_flat: Tensor  # (B, C, 1): whether no block varies at all.


def estimate_profile(images: Tensor, dtype: torch.dtype, observed: Tensor | None = None) -> Profile:
    """For `(B, C, D, H, W)`, computed in `dtype`. Holes must hold values in the image's range."""
    planes = slice(None, None, -(-images.shape[2] // _PLANES))
    images, observed = images[:, :, planes], None if observed is None else observed[:, :, planes]
    is_cube = images.shape[1] >= LEAST_BANDS
    if images.shape[1] not in (1, 3) and not is_cube:  # Only red, green and blue share noise.
        alone = images.flatten(0, 1)[:, None]
        mask = None if observed is None else observed.expand_as(images).flatten(0, 1)[:, None]
        return estimate_profile(alone, dtype, mask).map(
            lambda t: t[:, 0].unflatten(0, images.shape[:2])
        )
    units = Units.of(images, dtype, by_channel=True)
    y = units.apply(images)
    if min(images.shape[-2:]) < SIDE:
        profile = _white(y.new_zeros(y.shape[:2]))
    elif is_cube:
        profile = _white(band_levels(y, observed))
    else:
        banding = measure_banding(y)
        if any(read(banding.flatten())):
            y = remove_banding(y, banding)
        found = measure(Blocks.of(y, observed))
        bands = spectrum.believed_bands(found.evidence)
        profile = as_profile(found, bands, banding)
    profile = profile.map(lambda one: one.to(images.dtype))
    return profile.in_units(units.scale[..., 0, 0], units.offset[..., 0, 0])


def measure(blocks: Blocks) -> Measurement:
    pixels, weights = blocks
    limits = torch.stack([pixels.amin((2, 3)), pixels.amax((2, 3))], 2)
    plain = pixels.detach()
    at_low, at_high = ((plain == limit[..., None, None]).sum(3) for limit in limits.unbind(2))
    # Padding and saturation have lost their noise. Photon counts do sit on the lower limit.
    varies = plain.amax(3) > plain.amin(3)
    piles = torch.stack([(count * varies).sum(2) - SIDE for count in (at_low, at_high)], 2)
    piles = piles.to(pixels.dtype) / (varies.sum(2, keepdim=True) * SIDE**2 + 1)
    corners = plain.unflatten(3, (SIDE, SIDE)).unfold(3, 3, 5).unfold(4, 3, 5).flatten(5)
    is_padded = (corners.amax(5) == corners.amin(5)).flatten(3).any(3)
    weights = weights * (1 - (1 - _PADDED_WEIGHT) * is_padded.to(pixels.dtype))
    weights = weights * (varies * (1e-3 + (at_high < 2)) + 1e-9)

    coefficients = exact_matmul(pixels, transform(pixels).mT)
    means = coefficients[..., 0] / SIDE
    weights = weights / (1 + _CROWD * _crowding(means.detach(), weights))
    curve = fit_curve(means, coefficients, weights)
    evidence = spectrum.gather_evidence(coefficients, curve, weights)
    return Measurement(curve, evidence, limits, piles, ~varies.any(2, keepdim=True))


def _crowding(means: Tensor, weights: Tensor) -> Tensor:
    """The share of blocks that are as bright as each one. A border or a background is crowded."""
    low, high = means.amin(2, keepdim=True), means.amax(2, keepdim=True)
    bins = ((means - low) / (high - low + TINY) * (_BINS - 1)).round().long()
    totals = weights.new_zeros(*weights.shape[:2], _BINS).scatter_add(2, bins, weights)
    return totals.gather(2, bins) / (weights.sum(2, keepdim=True) + TINY)


def as_profile(found: Measurement, bands: Tensor, banding: Tensor) -> Profile:
    power, log_level = spectrum.power_spectrum(bands)
    levels = (
        spectrum.believed_curve(found.curve, found.evidence) / 2 + log_level
    ).exp() * ~found.is_flat
    spill = find_spill(found.piles, found.limits, found.curve.brightness, levels)
    leeway = torch.zeros_like(levels[..., 0]) + fitted.LEEWAY
    return Profile(found.curve.brightness, levels, power, found.limits, spill, banding, leeway)


def _white(levels: Tensor) -> Profile:
    zeros = levels.new_zeros(*levels.shape, 2)
    brightness, flat = zeros + torch.arange(2, device=levels.device), zeros[..., :1, None] + 1
    return Profile(brightness, zeros + levels[..., None], flat, zeros, zeros, zeros, zeros[..., 0])
