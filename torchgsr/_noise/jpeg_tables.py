"""How a decoded JPEG was coded, from its pixels: its coefficients lie on multiples of the steps."""

import io
import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops._jpeg import SIDE, Coding, Plane, Table, to_ycbcr

# Of the part that is looked at: for the tables, for the decoder, and for a quick yes or no.
_MOST_SIDE, _DECODER_SIDE, _QUICK_SIDE = 640, 320, 192
_COARSE = 0.7  # Times the standard steps, which is quality 65.
_LOWEST = [1, 2, 8, 9, 16]  # The five lowest frequencies after the mean, as flat indices.
_BETWEEN_STEPS = 0.12  # A share of their coefficients that clipping cannot explain.
COARSER = 1.5  # The least ratio of an earlier coding's steps to the last one's.
_SOFTNESSES = 0.0, 0.055, 0.125  # `Plane.softness`, of repeated, cubic and libjpeg's upsampling.
_CLEARLY_LESS = 0.8  # Another softness must cut the error to this share, to be chosen.
_MOST_BLOCKS = 1500
_ROUNDING = 0.3  # How far rounding the pixels moves a coefficient.
_WIDENING = 2.5  # A Cauchy error's width over the lower quartile of its size.
_CLEAR = 6.0  # In widths of the error: a coefficient that is surely not zero.
_ERROR_RATIO = 0.65  # Error on the 8×8 grid over that off it: 0.5 in clipped drawings, 1 resized.
_SLACK = 0.6  # Steps too fine to tell are accepted, since they allow little change.

# From benchmarks/tuning/jpeg_tables.py. All but the first are log odds.
_CLIPPING = 0.04  # How far clipping the pixels moves a coefficient, in steps.
_UNUSUAL = 3  # Against a step that is not the scaled standard one.
_DEPARTURE = 5  # And more for each factor of e by which it differs.
_CONVINCING = 10  # For a whole table.

STEPS = torch.arange(1.0, 256)
# What libjpeg multiplies the standard tables by, at each quality.
_SCALES = torch.tensor([5000 // q if q < 50 else 200 - 2 * q for q in range(1, 100)]) / 100
_FACTORS = (2, 2), (1, 1), (1, 2), (2, 1)


class Guess(NamedTuple):
    odds: float  # Log odds, against no quantisation.
    plane: Plane
    scale: float  # Of its steps over the standard ones.


def fits(coding: Coding, image: Tensor) -> bool:
    """Whether `(1, C, 1, H, W)`, from 0 to 255, is still what such a file decodes to.

    Clipping to black and white moves coefficients far off their steps. But they stay much nearer
    on the file's grid than half a block away, while after resizing or cropping the two are alike.
    """
    luma, own = to_ycbcr(image.detach().cpu().float())[:, :1], coding.planes[0]
    displaced = own._replace(overhang=tuple((n + SIDE // 2) % SIDE for n in own.overhang))  # type: ignore[arg-type]
    is_nearer = _mean_miss(luma, own) < _ERROR_RATIO * _mean_miss(luma, displaced) + _SLACK
    return len(coding.planes) == image.shape[1] and is_nearer


def _mean_miss(luma: Tensor, plane: Plane) -> float:
    values, steps = coefficients(luma, plane, 128), plane.steps_on(luma)
    return float((values - (values / steps).round() * steps).abs().mean())


def estimate_coding(image: Tensor) -> Coding | None:
    """For `(1, C, 1, H, W)`, from 0 to 255. Nothing if it shows no quantisation."""
    if min(image.shape[-2:]) < 2 * SIDE:
        return None
    found = _luma_guess(middle(image, _MOST_SIDE)[:, :1])
    return found and with_chromas(found, image)


def with_chromas(luma: Guess, image: Tensor) -> Coding:
    """The whole coding: adds the chromas' subsampling, how the decoder undid it, and the steps."""
    _, *chromas = middle(image, _MOST_SIDE).split(1, 1)
    if not chromas:
        return Coding((luma.plane,))
    standard, scale = _standard_tables()[1], torch.tensor([luma.scale])
    small_chromas, usual = middle(image, _DECODER_SIDE).split(1, 1)[1:], _scaled(standard, scale)[0]

    def guess(plane: Plane, steps: Tensor) -> Guess:
        plane = _with_decoder(plane, small_chromas, steps)
        values = torch.cat([coefficients(chroma, plane) for chroma in chromas])
        return _guess(values, plane, standard, scale)

    guesses = []
    for factors in _FACTORS:
        pairs = zip(luma.plane.overhang, factors, strict=True)
        starts = (range(own, SIDE * factor, SIDE) for own, factor in pairs)
        guesses += [guess(Plane((), factors, (row, col)), usual) for row, col in product(*starts)]
    best = max(guesses, key=lambda one: one.odds).plane
    best = guess(best, best.steps_on(usual)).plane  # The file's steps may not be the usual ones.
    return Coding((luma.plane, best, best))


def _with_decoder(plane: Plane, chromas: Sequence[Tensor], steps: Tensor) -> Plane:
    """With the softness that puts the large coefficients, which it moves most, on their steps."""
    if 2 not in plane.factors:
        return plane
    planes = [plane._replace(softness=softness) for softness in _SOFTNESSES]
    values = torch.stack([torch.cat([coefficients(own, one) for own in chromas]) for one in planes])
    sizes = values[0].abs() * (values[0].abs() > steps / 2)
    misses = ((values - (values / steps).round() * steps).abs() * sizes)[..., 1:].sum((1, 2))
    best = int(misses.argmin())
    return (
        planes[best]
        if misses[best] < _CLEARLY_LESS * misses[_SOFTNESSES.index(plane.softness)]
        else plane
    )


def is_coarsely_coded(image: Tensor) -> bool:
    """From a small crop: whether it was a JPEG of lower quality than cameras and editors write."""
    luma = middle(image, _QUICK_SIDE)[:, :1]
    # The blocks' edges give the grid at once. The logarithm stops strong edges from dominating.
    edges = _by_place(_differences(luma).log1p())[0].argmax(1)
    row, col = (SIDE - 1 - edges).tolist()
    if _has_fine_steps(coefficients(luma, Plane((), overhang=(row, col)), 128)):
        return False
    found = _luma_guess(luma)
    return found is not None and found.scale > _COARSE


def _has_fine_steps(values: Tensor) -> bool:
    """A quick test: whether smooth blocks have low frequencies between 0 and a coarse step."""
    sizes, steps = values[:, _LOWEST].abs(), _COARSE * _standard_tables()[0, _LOWEST]
    is_between = (sizes > steps / 4) & (sizes < steps * 3 / 4)
    is_quiet = values[:, SIDE**2 // 2 :].abs().mean(1, keepdim=True) < _CLEAR * _ROUNDING
    return bool((is_between & is_quiet).float().mean() > _BETWEEN_STEPS)


def shows_quantisation(image: Tensor) -> bool:
    """From a small crop: whether it was a JPEG."""
    return _luma_guess(middle(image, _QUICK_SIDE)[:, :1]) is not None


def middle(image: Tensor, side: int) -> Tensor:
    """A central crop that keeps the grid of blocks and of chroma, in YCbCr, on the CPU."""
    top, left = (max(length - side, 0) // 32 * 16 for length in image.shape[-2:])
    return to_ycbcr(image.detach()[..., top : top + side, left : left + side].cpu().float())


def _luma_guess(luma: Tensor) -> Guess | None:
    planes = [Plane((), overhang=(row, col)) for row, col in product(range(SIDE), repeat=2)]
    # On the coder's own grid, most coefficients are near zero.
    grid = min(planes, key=lambda plane: coefficients(luma, plane).abs().log1p().mean())
    guess = guess_on_grid(luma, grid)
    return guess if guess.odds > _CONVINCING else None


def guess_on_grid(luma: Tensor, grid: Plane, later: Tensor | None = None) -> Guess:
    """`later` are the steps of a finer coding that came after the one to be found."""
    standard, scales = _standard_tables()[0], _SCALES
    if later is not None:
        scales = scales[scales >= (COARSER * later / standard).median().clamp(max=scales.max())]
    return _guess(coefficients(luma, grid, 128), grid, standard, scales, later)


def coefficients(pixels: Tensor, plane: Plane, offset: float = 0) -> Tensor:
    """`(N, 64)`, for some of the blocks that lie wholly inside the image."""
    values = plane.transform(plane.stored(pixels - offset))[0, 0, 0]
    values = (values[1:-1, 1:-1] if min(values.shape[:2]) > 2 else values).flatten(0, 1)
    return values[:: -(-len(values) // _MOST_BLOCKS)]


def _guess(
    values: Tensor, plane: Plane, standard: Tensor, scales: Tensor, later: Tensor | None = None
) -> Guess:
    """Most coders scale the standard table. A step departs from that as far as the pixels say."""
    usual = _scaled(standard, scales)[..., None]
    cost = _UNUSUAL * (usual != STEPS) + _DEPARTURE * (STEPS / usual).log().abs()
    odds, choices = (_log_odds(values, later) - cost).max(2)
    best = odds.sum(1).argmax()
    table: Table = tuple(map(tuple, STEPS[choices[best]].view(SIDE, SIDE).int().tolist()))
    # The blocks' means prove nothing: in a flat picture they all lie near one multiple.
    return Guess(float(odds[best, 1:].sum()), plane._replace(steps=table), float(scales[best]))


def _scaled(standard: Tensor, scales: Tensor) -> Tensor:
    return (standard * scales[:, None] + 0.501).floor().clamp(1, len(STEPS))


def _log_odds(values: Tensor, later: Tensor | None) -> Tensor:
    """`(64, 255)`: the log odds of each step at each frequency, against no quantisation.

    A coefficient misses its multiple by a Cauchy error, so its phase is a wrapped Cauchy. Many of
    a block's coefficients were zero, and its smallest show how wide that error is. The steps of a
    `later` coding widen it.
    """
    least_spreads = (_WIDENING * values.abs().quantile(0.25, 1)).clamp(min=_ROUNDING)
    steps, evidence = STEPS[:, None], []
    for frequency, column in enumerate(values.T):
        spreads = least_spreads if later is None else least_spreads.maximum(later[frequency] / 4)
        is_clear = column.abs() > _CLEAR * spreads
        clear, rho = column[is_clear], (-math.tau * (spreads[is_clear] / steps + _CLIPPING)).exp()
        odds = (1 - rho**2) / ((1 - rho) ** 2 + 4 * rho * (math.pi * clear / steps).sin() ** 2)
        # Small values are common in any picture, and a drawing repeats the same few.
        odds = odds.where(clear.abs() > steps / 2, odds.clamp(max=1))
        _, which, counts = clear.abs().round().unique(return_inverse=True, return_counts=True)
        evidence.append((odds.log() / counts[which]).sum(1))
    odds = torch.stack(evidence)
    # The later coding itself puts coefficients on its steps, and on their fractions.
    return (
        odds if later is None else odds.where(COARSER * later[:, None] <= STEPS, odds.clamp(max=0))
    )


@cache
def _standard_tables() -> Tensor:
    """`(2, 64)`: those of T.81's Annex K, which Pillow writes at quality 50."""
    from PIL import Image

    Image.new("RGB", (1, 1)).save(file := io.BytesIO(), "JPEG", quality=50)
    tables = Image.open(file).quantization  # type: ignore[attr-defined]
    return torch.from_numpy(np.array([tables[0], tables[1]], np.float32))


def blockiness(images: Tensor) -> Tensor:
    """`(B,)`: the pixel differences on the 8×8 grid over their mean, in the weaker direction."""
    if min(images.shape[-2:]) <= 4 * SIDE:
        return images.new_zeros(len(images))
    means = _by_place(_differences(images))
    return (means.amax(2) / means.mean(2)).amin(1)


def _differences(images: Tensor) -> Tensor:
    """`(B, 2, n + 1, n)`: in a corner, the size of each difference down, and of each across."""
    corner = images[:, 0, images.shape[2] // 2, :_MOST_SIDE, :_MOST_SIDE]
    side = (min(corner.shape[1:]) - 1) // SIDE * SIDE
    square = corner[:, : side + 1, : side + 1]
    return torch.stack([square.mT, square], 1).diff().abs()


def _by_place(differences: Tensor) -> Tensor:
    """`(B, 2, 8)`: their mean after each row of a block, and after each column."""
    return differences.mean(2).unflatten(2, (-1, SIDE)).mean(2)
