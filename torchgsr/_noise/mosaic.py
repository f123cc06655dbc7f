"""Raw colour mosaics. The pixels at one site of the pattern make a small grey image."""

import numpy as np
import torch
from torch import Tensor

from ..ops._colour import block_dct_matrix
from ..ops._device import constant, exact_matmul
from .banding import measure_banding, remove_banding
from .blocks import EPSILON
from .clipping import find_spill
from .estimator import in_unit_range
from .noise import Noise

_SITES = 30_000  # In all the cells that are measured.
_STEPS, _SELECTIVITY = 8, 3
_CHANCE_KURTOSIS = 1.1  # Over that of Gaussian noise.
_GRAIN = 0.013  # Of the range, in the highlights. A clean photograph has about that much.
_MISSED_BANDING = 1.3  # Its estimate errs low, the more so as like rows lie far apart.
_KNOTS = 16

_shares = constant(lambda: np.linspace(0, 1, _KNOTS) ** 2)


def measure_raw_noise(
    mosaics: Tensor, period: int, dtype: torch.dtype, observed: Tensor | None
) -> Noise:
    """One channel of noise, for `(B, 1, D, H, W)`.

    A sensor's noise is white, and its variance is a straight line in brightness, whatever the
    colour (Foi et al., 2008). So it has two unknowns, and needs no network.
    """
    return in_unit_range(lambda y, seen, _: _fit(y, period, seen), mosaics, dtype, observed)


def _fit(y: Tensor, period: int, observed: Tensor | None) -> Noise:
    seen, is_doubtful = measure_banding(y, period)
    banding = _MISSED_BANDING * seen
    side = 4 if period == 2 else 2  # In periods. A wider cell is seldom smooth all over.
    pixels = _cells(y, period, side)
    limits = torch.stack([pixels.amin((1, 2, 3)), pixels.amax((1, 2, 3))], 1)[:, None]
    is_clipped = pixels.flatten(2)[:, :, None] == limits[..., None]
    is_usable = (pixels.amax(3) > pixels.amin(3)).any(2) & ~is_clipped[:, :, 1].any(2)
    if observed is not None:
        is_usable &= _cells(observed, period, side).flatten(2).all(2)

    detail = pixels
    if is_doubtful is not None:
        detail = _cells(remove_banding(y, banding, period), period, side)
    coefficients = exact_matmul(detail, _by_frequency(y, side))
    coarse, fine = coefficients.square().chunk(2, 3)
    means = pixels.mean(3)
    low, high = means.amin((1, 2), keepdim=True), limits[..., 1:]
    places = (means - low) / (high - low + EPSILON)
    dark, bright, chosen = _lowest_line(places, coarse.mean(3), fine.mean(3), is_usable)
    fine = coefficients.chunk(2, 3)[1] / dark.lerp(bright, places).sqrt()[..., None]
    share = _gaussian_share(fine, chosen) * _independent_share(fine, chosen, period)
    dark, bright = share * dark, share * bright

    brightness = low.lerp(high + 0.01, _shares(y))
    weights = chosen * (dark / dark.lerp(bright, places)).square()
    usual = _total(weights * places) / (_total(weights) + EPSILON)
    variance = _without_grain(dark, bright, usual, high - low)
    levels = variance.sqrt() * is_usable.any(1)[:, None, None]
    clipped_shares = (is_clipped.sum(3) - 1).mean(1, True, dtype=y.dtype) / is_clipped.shape[3]
    spill = find_spill(clipped_shares, limits, brightness, levels)
    found = {"brightness": brightness, "levels": levels, "limits": limits, "spill": spill}
    return Noise.white(levels[..., 0])._replace(**found, banding=banding)


def _cells(mosaics: Tensor, period: int, side: int) -> Tensor:
    """`(B, N, sites, side²)`: squares of `side` periods, spread over the planes."""
    step = period * (int((mosaics[0].numel() / _SITES) ** 0.5) + 1)
    cells = mosaics[:, 0].unfold(2, side * period, step).unfold(3, side * period, step)
    cells = cells.reshape(len(mosaics), -1, side, period, side, period)
    return cells.permute(0, 1, 3, 5, 2, 4).flatten(4).flatten(2, 3)


@constant
def _by_frequency(side: int) -> np.ndarray:
    order = np.argsort(np.hypot(*np.indices((side, side))).ravel(), kind="stable")
    return block_dct_matrix(side)[order[1:]].T.copy()


def _total(values: Tensor) -> Tensor:
    return values.sum((1, 2), keepdim=True)


def _gaussian_share(fine: Tensor, chosen: Tensor) -> Tensor:
    """Where even the smoothest cells hold texture, their power has a longer tail than noise's."""
    power = fine.square().mean(3)
    mean, square = (_total(chosen * one) / power.shape[2] for one in (power, power.square()))
    expected = _CHANCE_KURTOSIS * (1 + 2 / fine.shape[3]) * mean.square()
    return (expected / (square + EPSILON)).clamp(0.1, 1).square()


def _independent_share(fine: Tensor, chosen: Tensor, period: int) -> Tensor:
    """Neighbouring sites share their scene, so it cancels in their difference. Noise does not."""
    difference = fine.unflatten(2, (period, period)).diff(dim=2).diff(dim=3).flatten(2, 3) / 2
    left, whole = (
        _total(chosen * one.square().mean((2, 3))[..., None]) for one in (difference, fine)
    )
    return (left / (whole + EPSILON)).clamp(0.1, 1).square()


def _without_grain(dark: Tensor, bright: Tensor, usual: Tensor, span: Tensor) -> Tensor:
    """The variance at each knot. Above the `usual` place, a clean scene's grain comes off it."""
    grain = (bright - dark).minimum((_GRAIN * span).square())
    return dark.lerp(bright, _shares(dark)) - grain * (_shares(dark) - usual).relu()


def _lowest_line(
    places: Tensor, coarse: Tensor, fine: Tensor, is_usable: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The variance at `places` of 0 and of 1, each `(B, 1, 1)`, and the cells' weights.

    It is fitted to the fine power by least squares, in the cells that have the least coarse power.
    """
    # It starts high, since a cell that lies far above the line is never chosen again.
    dark = fine.mean((1, 2), keepdim=True) / 10 + EPSILON
    bright = dark + _total(fine) / (_total(places) + EPSILON)
    for _ in range(_STEPS):
        line = dark.lerp(bright, places)
        roughness = (coarse / line).mean(2).where(is_usable, 1e30)
        chosen = (-_SELECTIVITY * roughness).softmax(1)[..., None]
        weights = chosen * (bright / line).square()
        weights = weights / _total(weights)
        middle, mean = _total(weights * places), _total(weights * fine) + EPSILON
        offsets = places - middle
        slope = (_total(weights * offsets * fine) / (_total(weights * offsets**2) + 1e-9)).relu()
        slope = slope.minimum(0.98 * mean / (middle + 1e-9))  # The variance stays positive.
        dark, bright = mean - slope * middle, mean + slope * (1 - middle)
    return dark, bright, chosen


def split_sites(images: Tensor) -> Tensor:
    """`(B, 1, D, H, W)` to `(B, 4, D, H/2, W/2)`. An odd side repeats its last line but one."""
    for dim in (3, 4):
        if images.shape[dim] % 2:
            images = torch.cat([images, images.narrow(dim, max(images.shape[dim] - 2, 0), 1)], dim)
    return torch.cat([images[..., row::2, col::2] for row in (0, 1) for col in (0, 1)], 1)


def join_sites(sites: Tensor) -> Tensor:
    return sites.unflatten(1, (2, 2)).permute(0, 3, 4, 1, 5, 2).flatten(4).flatten(2, 3)[:, None]
