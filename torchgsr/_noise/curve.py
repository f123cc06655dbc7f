"""The noise's power against brightness: a smooth curve along the blocks' lower envelope.

Texture only ever adds power, and by varying amounts, so blocks that hold noise alone pile up at the
bottom. The curve comes down on that pile from above. It stops there, so a quieter border or caption
further down is never reached.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..ops._colour import dct_on, mix_channels
from ..ops._device import constant, exact_matmul
from ..ops._statistics import root
from .blocks import COARSE, FINE, LOW, MIDDLE, UPPER, band_means, quantiles

KNOTS = 14
TINY = 1e-14  # A power that is none, in an image from -1 to 1.
# Noise alone spreads the middle band this much more than the fine one, and two chromas less.
MIDDLE_SPREAD, CHROMA_SPREAD = 0.25, -0.08

_DARKS = 0.3  # Knots crowd under this share of the mean brightness, where photon noise bends.
_STIFFNESS, _FLATNESS = 0.15, 0.004  # Against the data's weight of 1: for bends, and for slopes.
_ABOVE, _BELOW = 0.6, 1.5  # How far from the curve a block still counts, in log power.
_WHITE_ENOUGH = 0.5  # Coarse over fine log power.
_DESCENTS = 5
_CALMEST = 0.3  # The share of blocks that the level is measured in.
_LEAST_CHANGE = 0.14  # In log power. Texture alone makes a flat curve waver this much.


@constant
def _penalty() -> NDArray[Any]:
    slopes, bends = (np.diff(np.eye(KNOTS), order, 0) for order in (1, 2))
    return np.asarray(_STIFFNESS * bends.T @ bends + _FLATNESS * slopes.T @ slopes)


class Spline(NamedTuple):
    """Piecewise linear in the logarithm of brightness, where power laws are straight."""

    knots: Tensor  # (B, C, K)
    basis: Tensor  # (B, C, N, K)

    @classmethod
    def over(cls, means: Tensor, weights: Tensor) -> "Spline":
        low, high = quantiles(means, weights, 0.001, 0.999).split(1, 2)
        above = (torch.minimum(means, high) - low).relu()
        unit = _DARKS * above.mean(2, keepdim=True) + 1e-3 * (high - low) + TINY**0.5
        step = ((high - low) / unit + 1e-3).log1p() / (KNOTS - 1)
        numbers = torch.arange(KNOTS, device=means.device)
        basis = (1 - (((above / unit).log1p() / step)[..., None] - numbers).abs()).relu()
        return cls(low + unit * (numbers * step).expm1(), basis)

    def fit(self, values: Tensor, weights: Tensor) -> Tensor:
        """The values at the knots, by penalised least squares."""
        weighted = (self.basis * _shares(weights)[..., None]).mT
        normal = exact_matmul(weighted, self.basis) + _penalty(values)
        return torch.linalg.solve_ex(normal, (weighted * values[:, :, None]).sum(3))[0]

    def __call__(self, at_knots: Tensor) -> Tensor:
        return (self.basis * at_knots[:, :, None]).sum(3)


class Curve(NamedTuple):
    brightness: Tensor  # (B, C, K)
    log_power: Tensor  # (B, C, K), up to a constant that the spectrum settles.
    at_blocks: Tensor  # (B, C, N)
    excess: Tensor  # (B, C, N): how far each block's log power is above the curve.
    calm: Tensor  # (B, C, N): weights that favour the blocks with no texture.
    floor: Tensor  # (B, C, 1): the log power at the quieter end.


def _shares(weights: Tensor) -> Tensor:
    return (weights + TINY) / (weights + TINY).sum(-1, keepdim=True)


def spread(values: Tensor, weights: Tensor) -> Tensor:
    """How loosely the lower values pile up. Compression leaves a tail under the pile."""
    first, second, third, fourth = quantiles(values, weights, 0.06, 0.2, 0.33, 0.56).unbind(-1)
    return torch.minimum(third - first, 1.15 * (fourth - second))


def is_near(excess: Tensor) -> Tensor:
    return 1 / (1 + (excess / (2 * _ABOVE)).square().square())


def is_calm(log_power: Tensor, limit: Tensor) -> Tensor:
    return torch.sigmoid(5 * (limit - log_power))


def beyond(least: float, size: Tensor) -> Tensor:
    """The share of a deviation to believe: none under `least`, and all of a large one."""
    return 1 - (least / size.clamp(min=least)).square()


def fit_curve(means: Tensor, coefficients: Tensor, weights: Tensor) -> Curve:
    """`coefficients` are `(B, C, N, 64)`, the blocks' DCT."""
    spline = Spline.over(means, weights)
    measured, judged = _separate_bands(spline, coefficients, weights)
    fitted = spline(
        spline.fit(measured, weights * is_near((measured - quantiles(measured, weights, 0.5)) / 3))
    )
    for _ in range(_DESCENTS):
        excess = measured - fitted
        width = torch.where(excess > 0, _ABOVE, _BELOW)
        fitted = spline(spline.fit(measured, weights * (-0.5 * (excess / width).square()).exp()))
    for _ in range(2):  # Choosing blocks by other frequencies leaves the measure unbiased.
        excess, near = measured - fitted, weights * is_near(measured - fitted)
        calm = near * is_calm(judged - fitted, quantiles(judged - fitted, near + TINY, _CALMEST))
        at_knots = spline.fit(fitted + excess.clamp(max=2).expm1(), calm)
        fitted = spline(at_knots)
    centre = (fitted * _shares(calm)).sum(2, keepdim=True)
    change = root(((fitted - centre).square() * _shares(weights)).sum(2, keepdim=True))
    at_knots = centre + beyond(_LEAST_CHANGE, change) * (at_knots - centre)
    at_blocks = spline(at_knots)
    floor = quantiles(at_blocks, weights, 0.15)
    return Curve(spline.knots, at_knots, at_blocks, measured - fitted, calm, floor)


def _separate_bands(spline: Spline, coefficients: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The log power to measure a block by, and that of other frequencies to judge it by.

    Scenes are weakest at fine frequencies, and weaker still in chroma, but a camera's noise may be
    in neither. The tightest pile wins.
    """
    bands = band_means(coefficients.square(), FINE, COARSE, MIDDLE, LOW, UPPER) + TINY
    fine, coarse, middle, low, upper = bands.unbind(-1)
    choices: list[tuple[Tensor, Tensor, Any]] = [
        (fine, coarse, 0.0),
        (middle, low + 5 * upper, 0.05),
    ]
    if coefficients.shape[1] == 3:
        even = coefficients / quantiles(fine, weights, 0.3).sqrt()[..., None]
        both = band_means(mix_channels(dct_on(even, 3), even).square(), FINE, COARSE) + TINY
        in_chroma = both[:, 1:].mean(1, keepdim=True) / both.mean(1, keepdim=True)
        # Where chroma is not white, its fine frequencies hold only rounding, which is tight too.
        slope = (both[:, 1:, :, 1].mean(1) / both[:, 1:, :, 0].mean(1)).log()
        handicap = (
            quantiles(slope, weights.amin(1), 0.2)[:, 0] - _WHITE_ENOUGH
        ).relu() - CHROMA_SPREAD
        choices.append((fine * in_chroma[..., 0], coarse * in_chroma[..., 1], handicap))
    measured, judged = (torch.stack([choice[n] for choice in choices]).log() for n in (0, 1))
    spreads = [
        spread(one - spline(spline.fit(one, weights)), weights).mean(1) + choice[2]
        for one, choice in zip(measured, choices, strict=True)
    ]
    odds = (-8 * torch.stack(spreads, 1)).softmax(1).T[..., None, None]
    return (odds * measured).sum(0), (odds * judged).sum(0)
