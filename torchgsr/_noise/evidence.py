"""Measure: four explanations of an image's fine detail, and the cues that tell them apart."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops._colour import block_dct_matrix, block_dct_on, dct_on, mix_channels
from ..ops._device import constant, exact_matmul, scalar
from . import cues, envelope, floor, spectrum
from .blocks import (
    FINE,
    LOW,
    MIDDLE,
    NOT_FINE,
    RADII,
    SIDE,
    TINY,
    UPPER,
    Blocks,
    quantiles,
    ring_means,
    weighted_mean,
)

SHADING_SIDE = 16

_BINS = 64
_CROWD = 16  # A brightness counts for no more than one part in this many, however much has it.
_SPIKY = 5.0  # The kurtosis of a block that holds a star or an impulse. Noise has 3.
_WAVERING = 0.14  # In log power.
_FEW = 3e-4  # A brightness with a smaller share of the calm blocks has not been measured.
_LARGE = 160**2  # Pixels, from which an image's size no longer matters to the cues.


class Evidence(NamedTuple):
    brightness: Tensor  # (B, C, K)
    levels: Tensor  # (B, C, 4, K): the standard deviation there, under each explanation.
    shape: Tensor  # (B, C, 6): of the spectrum, over the correlated explanation's level.
    shading: Tensor  # (B, 1, h, w): the shaded explanation's factor across the frame.
    limits: Tensor  # (B, C, 2): the least and the greatest value.
    piles: Tensor  # (B, C, 2): the share of pixels on each.
    cues: Tensor  # (B, cues), in the order of `cues.Cues`.


def gather_evidence(blocks: Blocks) -> Evidence:
    """For grey or RGB images, in units of about -1 to 1."""
    limits, piles, usable, above_black = _find_limits(blocks)
    brightness = blocks.pixels.mean(3)
    coefficients = exact_matmul(blocks.detail, block_dct_on(brightness, SIDE).mT)
    power = coefficients.square()
    rings = ring_means(power, FINE, NOT_FINE, MIDDLE, LOW, UPPER) + TINY
    fine, not_fine, middle, low, upper = rings.unbind(3)
    if power.shape[1] == 3:
        fine, not_fine = (rings[..., :2] * _chroma_shares(coefficients, fine, usable)).unbind(3)
    usable = usable * _is_gaussian(coefficients)
    weights = usable / _crowding(brightness.detach(), usable)

    knots, hats = envelope.brightness_basis(brightness, weights)
    places = envelope.place_basis(brightness, *blocks.grid).expand_as(hats)
    powers = fine, middle, fine, not_fine, low.add(upper, alpha=5), not_fine
    measured, judged = torch.stack(powers, 2).log().chunk(2, 2)
    counted = torch.stack([weights, weights, usable], 2)
    penalty = envelope.penalties(brightness, "brightness", "brightness", "place")
    basis = torch.stack([hats, hats, places], 2)
    fits = envelope.fit_envelope(basis, penalty, measured, judged, counted)
    centres = weighted_mean(fits.fitted, counted)

    in_blocks = floor.block_floor(fine, judged[:, :, 0], usable * above_black)
    typical = scalar(weights, TINY).addcmul(weights, envelope.is_near(fits.excess[:, :, 1]))
    emptiness = 1 - weighted_mean(floor.fullness(blocks.detail.mean(1)), typical.mean(1))[:, 0]
    least = in_blocks.minimum(floor.line_floor(blocks, usable, in_blocks, limits, emptiness)).log()
    curves = _within_the_data(fits.terms[:, :, :2], hats, fits.calm[:, :, :2])
    # Chance and texture make any fit waver a little. Only what is beyond that counts.
    wavering = (weighted_mean((fits.fitted - centres).square(), counted) + TINY).mean(
        1, keepdim=True
    )
    one = scalar(wavering, 1)
    believed = one.addcdiv(one, wavering.clamp(min=_WAVERING**2), value=-(_WAVERING**2))
    rise = (curves[..., -1] - curves[..., 0]).mean((1, 2)) / 2
    curves = centres[:, :, :2].lerp(curves, believed[:, :, :2])
    curves = curves.minimum(centres[:, :, :2] + _highest_curves(curves))
    log_power = torch.stack(torch.broadcast_tensors(least, *curves.unbind(2), centres[:, :, 2]), 2)
    levels = (log_power / 2).exp() * (usable.amax(2) > 1e-8)[..., None, None]
    places = envelope.place_basis(brightness, 1, SHADING_SIDE, SHADING_SIDE)
    surface = (fits.terms[:, :, 2, None] * places).sum(3) - centres[:, :, 2]
    surface = surface.mean(1, keepdim=True)
    shading = (surface * (believed[:, :, 2] / 2)).exp().unflatten(2, (SHADING_SIDE, -1))

    shape, white, white_weights = _measure_spectrum(coefficients, fits, weights)
    middle = shape[:, 0, spectrum.MIDDLE].add(centres[:, :, 1].mean((1, 2)), alpha=0.5)
    lowest, extent = least.mean((1, 2)), (limits.diff() + TINY).log().mean((1, 2))
    found = cues.Cues(
        **cues.of_blocks(fits, counted, white, white_weights),
        **cues.of_covariance(coefficients, fits, weights),
        **cues.of_spectrum(shape),
        strength=middle.sub((brightness.var(2, correction=0).mean(1) + TINY).log(), alpha=0.5),
        visibility=middle - extent,
        floor_visibility=lowest / 2 - extent,
        sparsity=in_blocks.log().mean((1, 2)) - lowest,
        emptiness=emptiness,
        usable=usable.mean((1, 2)) / blocks.weights.mean((1, 2)),
        curve_rise=rise,
        wavering=wavering[:, 0, 1, 0].sqrt(),
        shading_size=(surface.var((1, 2)) + 1e-6).sqrt() / 2,
        clipping=piles.relu().sum(2).mean(1),
        smallness=torch.full_like(rise, math.log(_LARGE / blocks.area)),
    )
    return Evidence(knots, levels, shape, shading, limits, piles, cues.as_tensor(found))


# In log power over the mean. A camera's grain is never that uneven, but a textured object is.
_highest_curves = constant(lambda: np.array([[np.inf], [np.log(4)]]))


def _find_limits(blocks: Blocks) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The limits, the piles on them, and weights for the blocks that have kept their noise.

    Photon counts do sit on the lower limit, so the weights for that come apart, last.
    """
    pixels = blocks.pixels
    lows, highs = pixels.amin(3), pixels.amax(3)
    limits, varies = torch.stack([lows.amin(2), highs.amax(2)], 2), highs > lows
    is_on_limit = pixels.detach()[:, :, None] == limits[..., None, None]
    # A byte holds a block's count, and is quicker to sum than the default type.
    on_limits = is_on_limit.sum(4, dtype=torch.uint8) * varies[:, :, None]
    area = scalar(pixels, 1).add(varies.sum(2, keepdim=True), alpha=SIDE**2)
    piles = (on_limits.sum(3, dtype=pixels.dtype) - SIDE) / area
    above_black, under_white = (1e-2 + (on_limits < 2)).unbind(2)
    usable = scalar(pixels, 1e-9).addcmul(varies, under_white)
    return limits, piles, blocks.weights * usable, above_black


def _chroma_shares(coefficients: Tensor, fine: Tensor, weights: Tensor) -> Tensor:
    """Content is mostly in luma. Independent noise is as strong in chroma, so go by that."""
    even = coefficients * quantiles(fine, weights, 0.3).rsqrt()[..., None]
    both = ring_means(mix_channels(dct_on(even, 3), even).square(), FINE, NOT_FINE) + TINY
    return both[:, 1:].mean(1, keepdim=True) / both.mean(1, keepdim=True)


# From a block's frequencies to its pixels, without the low ring.
_not_low = constant(lambda: (LOW[1] < RADII)[:, None] * block_dct_matrix(SIDE))


def _is_gaussian(coefficients: Tensor) -> Tensor:
    squares = exact_matmul(coefficients, _not_low(coefficients)).square()
    spikiness = (squares / (squares.mean(3, keepdim=True) + TINY)).square().mean(3) / _SPIKY
    # Not a power of 8, which torch rounds otherwise at the end of a batch.
    return 1e-3 + (1 + spikiness.square().square().square()).reciprocal()


def _crowding(brightness: Tensor, weights: Tensor) -> Tensor:
    """From 1 up, by the share of blocks that are as bright as each. A background is crowded."""
    low, high = torch.aminmax(brightness, dim=2, keepdim=True)
    bins = scalar(low, 0.5).addcdiv(brightness - low, high - low + TINY, value=_BINS - 1).long()
    totals = weights.new_zeros(*weights.shape[:2], _BINS).scatter_add(2, bins, weights)
    total = weights.sum(2, keepdim=True) + TINY
    return scalar(total, 1).addcdiv(totals.gather(2, bins), total, value=_CROWD)


def _within_the_data(curves: Tensor, hats: Tensor, calm: Tensor) -> Tensor:
    """Past the brightness where calm blocks were found, a curve must not go on rising."""
    support = exact_matmul(calm, hats)
    support = (support + 1e-20) / support.add(support.sum(-1, keepdim=True) + 1e-17, alpha=_FEW)
    vouched = curves.minimum(weighted_mean(curves, support)).lerp(curves, support)
    return curves.minimum(vouched.amax(-1, keepdim=True))


def _measure_spectrum(
    coefficients: Tensor, fits: envelope.Envelope, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The shape for luma and chromas; and luma's blocks, whitened by it, with their weights."""
    coefficients = coefficients * (fits.fitted[:, :, 1] / -2).exp()[..., None]
    if coefficients.shape[1] > 1:
        coefficients = mix_channels(dct_on(coefficients, 3), coefficients)
    excess = fits.excess[:, :, 1].mean(1)
    counted = weights.amin(1) * envelope.is_not_quiet(excess)
    power = spectrum.calm_spectrum(
        coefficients.square(), fits.calm[:, :, 1].mean(1), counted * envelope.is_near(excess)
    )
    return spectrum.shape_of(power), coefficients[:, 0] * power[:, :1].rsqrt(), counted
