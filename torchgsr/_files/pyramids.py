"""The smaller levels of an OME-Zarr image, made again from its finest."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise, product, zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._tiles.no_data import NoData

_BLOCK_VALUES = 2**18  # Of a smaller level, that are made at once.


class Placement(NamedTuple):
    """Along one axis, the centre of pixel `n` lies at `scale * n + translation`."""

    scale: float
    translation: float


def rebuild_pyramid(levels: list[Any], placements: list[list[Placement]]) -> None:
    """Each pixel becomes a mean of the level before it, centred where the transforms put it."""
    no_data = NoData.of(finest := levels[0])
    assert no_data is not None
    is_unwritten = cache(no_data.is_unwritten)
    # Along each axis, the chunk of the finest level that each pixel's centre lies in.
    chunks = [np.arange(n) // side for n, side in zip(finest.shape, finest.chunks, strict=True)]
    for (fine, coarse), both in zip(pairwise(levels), pairwise(placements), strict=True):
        axes = zip_longest(fine.shape, coarse.shape, *(one[: fine.ndim] for one in both))
        windows = [_windows(*axis) for axis in axes]
        for block in _blocks(coarse):
            own = [edges[:, part] for edges, part in zip(windows, block, strict=True)]
            box = tuple(slice(math.floor(edges.min()), math.ceil(edges.max())) for edges in own)
            values = np.asarray(fine[box])
            if (is_missing := values == no_data.value).any():
                under = [numbers[part] for numbers, part in zip(chunks, box, strict=True)]
                is_missing &= _for_each_pixel(is_unwritten, under)
            inside = [edges - part.start for edges, part in zip(own, box, strict=True)]
            means = _means(values, np.isfinite(values) & ~is_missing, inside)
            coarse[block] = means if coarse.dtype.kind in "fc" else np.rint(means)
        chunks = [numbers[_centres(edges)] for numbers, edges in zip(chunks, windows, strict=True)]


def _for_each_pixel(test: Callable[[Any], bool], chunks: list[np.ndarray]) -> np.ndarray:
    """The test of each pixel's chunk, from its number along each axis."""
    numbers, places = zip(*(np.unique(one, return_inverse=True) for one in chunks), strict=True)
    found = [test(chunk) for chunk in product(*(one.tolist() for one in numbers))]
    return np.reshape(found, [len(one) for one in numbers])[np.ix_(*places)]


def _centres(edges: np.ndarray) -> np.ndarray:
    return np.asarray(edges.mean(0), int)


def _windows(
    fine: int, coarse: int, fine_place: Placement | None, coarse_place: Placement | None
) -> np.ndarray:
    """Where each coarse pixel starts and stops, if fine pixel `n` goes from `n` to `n + 1`."""
    factor, first = 0.0, 0.0
    if fine_place and coarse_place and fine_place.scale:
        factor = coarse_place.scale / fine_place.scale
        first = (coarse_place.translation - fine_place.translation) / fine_place.scale
    # Writers round an odd length up or down. Transforms that miss it by more are wrong or absent.
    if not (factor > 0 and abs(fine / factor - coarse) < 1.5 and abs(first) <= factor):
        whole = max(round(fine / coarse), 1)
        factor = whole if abs(fine / whole - coarse) < 1 else fine / coarse
        first = (factor - 1) / 2
    centres = (first + 0.5 + factor * np.arange(coarse)).clip(0.5, fine - 0.5)
    # At a border the window narrows on both sides, so that its centre stays where it is.
    radii = np.minimum(max(factor / 2, 0.5), np.minimum(centres, fine - centres))
    return np.stack([centres - radii, centres + radii]).round(6)


def _means(values: np.ndarray, is_data: np.ndarray, windows: list[np.ndarray]) -> np.ndarray:
    """A window with no data in it keeps the value that stands for that."""
    sums = _sums(np.where(is_data, values, 0).astype(np.result_type(values, float)), windows)
    weights = _sums(is_data.astype(float), windows)
    nearest = values[np.ix_(*map(_centres, windows))]
    return np.divide(sums, weights, out=nearest.astype(sums.dtype), where=weights > 0)


def _sums(values: np.ndarray, windows: list[np.ndarray]) -> np.ndarray:
    """A pixel counts by the share of it that lies in the window."""
    for axis, (starts, stops) in enumerate(windows):
        values, total = np.moveaxis(values, axis, -1), 0
        for step in range(int((np.ceil(stops) - np.floor(starts)).max())):
            pixels = np.floor(starts).astype(int) + step
            shares = (np.minimum(pixels + 1, stops) - np.maximum(pixels, starts)).clip(0)
            total = total + shares * values.take(pixels, -1, mode="clip")
        values = np.moveaxis(np.asarray(total), -1, axis)
    return values


def _blocks(array: Any) -> Iterator[tuple[slice, ...]]:
    """Whole chunks, a few at a time."""
    sides = list(array.shards or array.chunks)
    for axis in reversed(range(len(sides))):
        count = max(_BLOCK_VALUES // math.prod(sides), 1)
        sides[axis] = min(sides[axis] * count, array.shape[axis])
    ranges = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for side, length in zip(sides, array.shape, strict=True)
    )
    return product(*ranges)
