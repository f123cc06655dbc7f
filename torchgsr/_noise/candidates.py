"""Four candidate models of an image's noise, and the features that the network chooses by.

| Candidate | The noise is |
|---|---|
| floor | white and uniform, and no stronger than in the smoothest places |
| curve | white, with a variance that follows the brightness |
| correlated | all that the homogeneous blocks hold, at every frequency |
| shaded | white, with a level that changes across the frame |

The last three are lower envelopes of the blocks' log power, which `envelope.py` fits in one batch:
the fine ring against brightness, the middle ring against brightness, and the fine ring against
position. They lie along axis 2 of `fits`, in that order.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops._colour import block_dct_matrix, block_dct_on, dct_on, mix_channels
from ..ops._device import constant, exact_matmul, scalar
from . import envelope, features, floor, spectrum
from .blocks import EPSILON, RADII, SIDE, Blocks, Ring, quantiles, ring_means, weighted_mean

SHADING_SIDE = 16

CANDIDATES = FLOOR, CURVE, CORRELATED, SHADED = range(4)

_BINS = 64
_BALANCE = 16  # A brightness bin's weight saturates at about 1/_BALANCE of the total.
_SPIKY = 5.0  # The kurtosis of a block that holds a star or an impulse. Noise has 3.
_CHANCE_VARIATION = 0.14  # The standard deviation of a fit's log power under uniform noise.
_LEAST_SUPPORT = 3e-4  # A knot with a smaller share of the homogeneous blocks is not measured.
_LARGE = 160**2  # Pixels, from which an image's size no longer matters to the features.

# The most that a curve may exceed its mean, in log power. Texture is that uneven, but grain is not.
_highest_curves = constant(lambda: np.array([[np.inf], [np.log(4)]]))


class Candidates(NamedTuple):
    brightness: Tensor  # (B, C, K)
    levels: Tensor  # (B, C, 4, K): each candidate's standard deviation at that brightness.
    shape: Tensor  # (B, C, 6): of the spectrum, over the correlated candidate's level.
    shading: Tensor  # (B, 1, h, w): the shaded candidate's factor across the frame.
    limits: Tensor  # (B, C, 2): the least and the greatest value.
    clipped_shares: Tensor  # (B, C, 2): the share of pixels on each.
    features: Tensor  # (B, features), in the order of `features.Features`.


def fit_candidates(blocks: Blocks) -> Candidates:
    """For grey or RGB images, in units of about -1 to 1."""
    # Each block's power in rings of DCT frequencies, and its weight.
    limits, clipped_shares, usable, above_black = _find_limits(blocks)
    brightness = blocks.pixels.mean(3)
    coefficients = exact_matmul(blocks.detail, block_dct_on(brightness, SIDE).mT)
    power = coefficients.square()
    rings = ring_means(power, Ring.FINE, Ring.NOT_FINE, Ring.MIDDLE, Ring.LOW, Ring.UPPER) + EPSILON
    fine, not_fine, middle, low, upper = rings.unbind(3)
    if power.shape[1] == 3:
        fine, not_fine = (rings[..., :2] * _chroma_shares(coefficients, fine, usable)).unbind(3)
    is_gaussian, skewness = _moments(coefficients)
    usable = usable * is_gaussian
    weights = usable / _brightness_density(brightness.detach(), usable)

    # The three envelopes. Each measures one ring in blocks that it selects by other rings.
    knots, hats = envelope.brightness_basis(brightness, weights)
    cosines = envelope.spatial_basis(brightness, *blocks.grid).expand_as(hats)
    powers = fine, middle, fine, not_fine, low.add(upper, alpha=5), not_fine
    measured, selector = torch.stack(powers, 2).log().chunk(2, 2)
    counted = torch.stack([weights, weights, usable], 2)
    penalty = envelope.penalties(brightness, "brightness", "brightness", "position")
    basis = torch.stack([hats, hats, cosines], 2)
    fits = envelope.fit_envelope(basis, penalty, measured, selector, counted)
    centres = weighted_mean(fits.fitted, counted)

    # The noise floor: the lower of the estimates from whole blocks and from single lines.
    in_blocks = floor.block_floor(fine, selector[:, :, 0], usable * above_black)
    typical = scalar(weights, EPSILON).addcmul(weights, envelope.is_near(fits.excess[:, :, 1]))
    density = floor.gradient_density(blocks.detail.mean(1))
    gradient_sparsity = 1 - weighted_mean(density, typical.mean(1))[:, 0]
    in_lines = floor.line_floor(blocks, usable, in_blocks, limits, gradient_sparsity)
    least = in_blocks.minimum(in_lines).log()

    # Each fit is shrunk to its mean by 1 - chance²/variance, as in James and Stein (1961).
    curves = _within_the_data(fits.terms[:, :, :2], hats, fits.homogeneous[:, :, :2])
    variance = (weighted_mean((fits.fitted - centres).square(), counted) + EPSILON).mean(1, True)
    one = scalar(variance, 1)
    kept = one.addcdiv(one, variance.clamp(min=_CHANCE_VARIATION**2), value=-(_CHANCE_VARIATION**2))
    rise = (curves[..., -1] - curves[..., 0]).mean((1, 2)) / 2
    curves = centres[:, :, :2].lerp(curves, kept[:, :, :2])
    curves = curves.minimum(centres[:, :, :2] + _highest_curves(curves))
    log_power = torch.stack(torch.broadcast_tensors(least, *curves.unbind(2), centres[:, :, 2]), 2)
    levels = (log_power / 2).exp() * (usable.amax(2) > 1e-8)[..., None, None]
    cosines = envelope.spatial_basis(brightness, 1, SHADING_SIDE, SHADING_SIDE)
    surface = (fits.terms[:, :, 2, None] * cosines).sum(3) - centres[:, :, 2]
    surface = surface.mean(1, keepdim=True)
    shading = (surface * (kept[:, :, 2] / 2)).exp().unflatten(2, (SHADING_SIDE, -1))

    shape, white, white_weights = _measure_spectrum(coefficients, fits, weights)
    middle = shape[:, 0, spectrum.MIDDLE].add(centres[:, :, 1].mean((1, 2)), alpha=0.5)
    lowest, extent = least.mean((1, 2)), (limits.diff() + EPSILON).log().mean((1, 2))
    log_variance = (brightness.var(2, correction=0).mean(1) + EPSILON).log()
    found = features.Features(
        **features.of_blocks(fits, counted, white, white_weights),
        **features.of_covariance(coefficients, fits, weights),
        **features.of_spectrum(shape),
        **features.of_coarse_scale(blocks.images, middle),
        skewness=weighted_mean(skewness.flatten(1), typical.flatten(1))[:, 0],
        noise_over_contrast=middle.sub(log_variance, alpha=0.5),
        noise_over_range=middle - extent,
        floor_over_range=lowest / 2 - extent,
        block_over_line_floor=in_blocks.log().mean((1, 2)) - lowest,
        gradient_sparsity=gradient_sparsity,
        usable=usable.mean((1, 2)) / blocks.weights.mean((1, 2)),
        curve_rise=rise,
        curve_variation=variance[:, 0, 1, 0].sqrt(),
        shading_variation=(surface.var((1, 2)) + 1e-6).sqrt() / 2,
        clipping=clipped_shares.relu().sum(2).mean(1),
        log_inverse_area=scalar(rise, math.log(_LARGE / blocks.images[0, 0].numel())).expand_as(
            rise
        ),
    )
    inputs = features.as_tensor(found)
    return Candidates(knots, levels, shape, shading, limits, clipped_shares, inputs)


def _find_limits(blocks: Blocks) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The limits, the share of pixels on each, and weights that drop flat or saturated blocks.

    The last weights drop blocks clipped at black. They are separate, as photon counts can be 0.
    """
    pixels = blocks.pixels
    lows, highs = pixels.amin(3), pixels.amax(3)
    limits, varies = torch.stack([lows.amin(2), highs.amax(2)], 2), highs > lows
    is_on_limit = pixels.detach()[:, :, None] == limits[..., None, None]
    # A byte holds a block's count, and is quicker to sum than the default type.
    on_limits = is_on_limit.sum(4, dtype=torch.uint8) * varies[:, :, None]
    area = scalar(pixels, 1).add(varies.sum(2, keepdim=True), alpha=SIDE**2)
    clipped_shares = (on_limits.sum(3, dtype=pixels.dtype) - SIDE) / area
    above_black, under_white = (1e-2 + (on_limits < 2)).unbind(2)
    usable = scalar(pixels, 1e-9).addcmul(varies, under_white)
    return limits, clipped_shares, blocks.weights * usable, above_black


def _chroma_shares(coefficients: Tensor, fine: Tensor, weights: Tensor) -> Tensor:
    """Chroma's power over the mean. Content is mostly in luma, and noise is as strong in chroma."""
    even = coefficients * quantiles(fine, weights, 0.3).rsqrt()[..., None]
    power = mix_channels(dct_on(even, 3), even).square()
    both = ring_means(power, Ring.FINE, Ring.NOT_FINE) + EPSILON
    return both[:, 1:].mean(1, keepdim=True) / both.mean(1, keepdim=True)


# From a block's frequencies to its pixels, without the low ring.
_not_low = constant(lambda: (Ring.LOW[1] < RADII)[:, None] * block_dct_matrix(SIDE))


def _moments(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """For each block: a weight that is low if its kurtosis is high, and its skewness."""
    detail = exact_matmul(coefficients, _not_low(coefficients))
    detail = detail * (detail.square().mean(3, keepdim=True) + EPSILON).rsqrt()
    squares = detail.square()
    spikiness = squares.square().mean(3) / _SPIKY
    # Not `** 8`, whose rounding depends on the position in the batch.
    is_gaussian = 1e-3 + (1 + spikiness.square().square().square()).reciprocal()
    return is_gaussian, (squares * detail).mean(3)


def _brightness_density(brightness: Tensor, weights: Tensor) -> Tensor:
    """From 1 up. Dividing weights by it keeps a large background from ruling the fit."""
    low, high = torch.aminmax(brightness, dim=2, keepdim=True)
    bins = scalar(low, 0.5).addcdiv(brightness - low, high - low + EPSILON, value=_BINS - 1).long()
    totals = weights.new_zeros(*weights.shape[:2], _BINS).scatter_add(2, bins, weights)
    total = weights.sum(2, keepdim=True) + EPSILON
    return scalar(total, 1).addcdiv(totals.gather(2, bins), total, value=_BALANCE)


def _within_the_data(curves: Tensor, hats: Tensor, homogeneous: Tensor) -> Tensor:
    """Past the brightness where homogeneous blocks were found, a curve must not go on rising."""
    support = exact_matmul(homogeneous, hats)
    total = support.sum(-1, keepdim=True) + 1e-17
    support = (support + 1e-20) / support.add(total, alpha=_LEAST_SUPPORT)
    supported = curves.minimum(weighted_mean(curves, support)).lerp(curves, support)
    return curves.minimum(supported.amax(-1, keepdim=True))


def _measure_spectrum(
    coefficients: Tensor, fits: envelope.Envelope, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The shape for luma and chromas; and luma's blocks, whitened by it, with their weights."""
    coefficients = coefficients * (fits.fitted[:, :, 1] / -2).exp()[..., None]
    if coefficients.shape[1] > 1:
        coefficients = mix_channels(dct_on(coefficients, 3), coefficients)
    excess = fits.excess[:, :, 1].mean(1)
    counted = weights.amin(1) * envelope.is_not_below(excess)
    homogeneous, near = fits.homogeneous[:, :, 1].mean(1), counted * envelope.is_near(excess)
    power = spectrum.homogeneous_spectrum(coefficients.square(), homogeneous, near)
    return spectrum.shape_of(power), coefficients[:, 0] * power[:, :1].rsqrt(), counted
