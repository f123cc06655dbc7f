"""The smaller levels of an OME-Zarr image, made again from its finest."""

import math
from collections.abc import Iterator
from itertools import pairwise, product, zip_longest
from typing import Any, NamedTuple

import numpy as np

_BLOCK_VALUES = 2**18


class Placement(NamedTuple):
    """Along one axis, the centre of pixel `n` lies at `scale * n + translation`."""

    scale: float
    translation: float


def rebuild_pyramid(levels: list[Any], placements: list[list[Placement]]) -> None:
    """Each pixel becomes a mean of the level before it, centred where the transforms put it."""
    for (fine, coarse), (outer, inner) in zip(pairwise(levels), pairwise(placements), strict=True):
        axes = zip_longest(fine.shape, coarse.shape, outer[: fine.ndim], inner[: fine.ndim])
        windows = [_windows(*axis) for axis in axes]
        for block in _blocks(coarse):
            own = [edges[:, part] for edges, part in zip(windows, block, strict=True)]
            box = tuple(slice(math.floor(edges.min()), math.ceil(edges.max())) for edges in own)
            inside = [edges - part.start for edges, part in zip(own, box, strict=True)]
            means = _means(np.asarray(fine[box]), inside, fine.fill_value)
            coarse[block] = means if coarse.dtype.kind in "fc" else np.rint(means)


def _windows(
    fine: int, coarse: int, outer: Placement | None, inner: Placement | None
) -> np.ndarray:
    """Where each coarse pixel starts and stops, if fine pixel `n` goes from `n` to `n + 1`."""
    factor, first = 0.0, 0.0
    if outer and inner and outer.scale:
        factor = inner.scale / outer.scale
        first = (inner.translation - outer.translation) / outer.scale
    # Writers round an odd length up or down. Transforms that miss it by more are wrong or absent.
    if not (factor > 0 and abs(fine / factor - coarse) < 1.5 and abs(first) <= factor):
        whole = max(round(fine / coarse), 1)
        factor = whole if abs(fine / whole - coarse) < 1 else fine / coarse
        first = (factor - 1) / 2
    centres = (first + 0.5 + factor * np.arange(coarse)).clip(0.5, fine - 0.5)
    # At a border the window narrows on both sides, so that its centre stays where it is.
    radii = np.minimum(max(factor / 2, 0.5), np.minimum(centres, fine - centres))
    return np.stack([centres - radii, centres + radii]).round(6)


def _means(values: np.ndarray, windows: list[np.ndarray], fill: Any) -> np.ndarray:
    """No-data is left out. A fill value of 0 is also an ordinary value, so that one counts."""
    is_data = np.isfinite(values) & (values != fill if fill else True)
    sums = _sums(np.where(is_data, values, 0).astype(np.result_type(values, float)), windows)
    weights = _sums(is_data.astype(float), windows)
    nearest = values[np.ix_(*(edges.mean(0).astype(int) for edges in windows))]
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
    sides = list(array.chunks)
    for axis in reversed(range(len(sides))):
        count = max(_BLOCK_VALUES // math.prod(sides), 1)
        sides[axis] = min(sides[axis] * count, array.shape[axis])
    ranges = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for side, length in zip(sides, array.shape, strict=True)
    )
    return product(*ranges)
