"""Runs a tiler over a user's array: a memory map, HDF5, Zarr, TensorStore, Dask or xarray."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch

from .._core.context import progress_bar
from .._inputs.images import is_pil
from .._inputs.limits import MOST_VALUES
from .._noise.model import NoiseModel
from .._recording.recorder import record_task
from .libraries import bare, first_value, is_dask, is_sliceable, is_xarray
from .outs import as_destination
from .source import Source
from .tiler import Tiler
from .tiling import Tile


def needs_tiles(image: Any, out: Any) -> bool:
    if isinstance(image, torch.Tensor) or is_pil(image):
        if out is not None:
            raise TypeError("out= is for arrays that are read in tiles; use out.copy_(result)")
        return False
    if isinstance(image, np.ndarray) and not isinstance(image, np.memmap):
        return out is not None
    return is_sliceable(image)


def restore_array(tiler: Tiler, image: Any, channel_axis: int | None, out: Any) -> Any:
    return restore_source(tiler, Source.of(image, tiler.content, channel_axis), image, out)


def restore_source(tiler: Tiler, source: Source, image: Any, out: Any) -> Any:
    """The tiler's `sigma` may still be a map, and its `dtype` is set here."""
    sigma, options = tiler.sigma, tiler.options
    destination = None if out is None else as_destination(out, image, source, sigma)
    is_map = not (sigma is None or isinstance(sigma, Real | NoiseModel))
    sigmas = _sigma_source(sigma, image, source) if is_map else None
    if isinstance(sigma, Real) and not 0 <= float(sigma) < math.inf:
        raise ValueError(f"sigma must be finite and 0 or more, got {sigma}")
    dtype = destination and destination.dtype
    quiet = replace(options, progress=False, callback=None)
    tiler = replace(tiler, options=quiet, dtype=dtype, sigma=None if is_map else sigma)
    if is_dask(source.array):
        from . import lazy

        record_task(options.settings, tiler.content, is_deferred=out is None)
        if out is None:
            return _labelled_like(image, lazy.restored_lazily(tiler, source, sigmas))
        cores = lazy.computed_tiles(tiler, source, sigmas)
    else:
        destination = destination or replace(source, array=_empty_like(source))
        cores = _restored_tiles(tiler, source, sigmas)
    assert destination is not None
    count = tiler.tiling(source).count
    with progress_bar(options.progress) as advance:
        for tile, values in cores:
            destination.write(tile.core, values)
            advance(1 / count)
    result = _labelled_like(image, destination.array) if out is None else out
    if options.callback is not None:
        options.callback(result)
    return result


def _restored_tiles(
    tiler: Tiler, source: Source, sigmas: Source | None
) -> Iterator[tuple[Tile, np.ndarray]]:
    tiler = tiler.planned(source.sample(), sigmas and sigmas.sample())
    for tile in tiler.tiling(source):
        sigma_map = sigmas and sigmas.read(tile.with_halo)
        yield tile, tiler.restore(source.read(tile.with_halo), tile, sigma_map)


def _empty_like(source: Source) -> np.ndarray:
    if (values := math.prod(source.array.shape)) > MOST_VALUES:
        raise ValueError(
            f"the result would have {values:,} values, and the limit in memory is "
            f"{MOST_VALUES:,}; pass out=, such as a Zarr array or a memory map"
        )
    empty = np.ma.empty if np.ma.isMaskedArray(first_value(source.array)) else np.empty
    return empty(source.array.shape, source.dtype)


def _labelled_like(image: Any, values: Any) -> Any:
    return image.copy(deep=False, data=values) if is_xarray(image) else values


def _sigma_source(sigma: Any, image: Any, source: Source) -> Source:
    """With the shape of the data. Broadcasting takes no memory."""
    shape, source = tuple(source.array.shape), replace(source, no_data=None)
    if is_xarray(sigma) and is_xarray(image) and set(sigma.dims) <= set(image.dims):
        return replace(source, array=sigma.variable.set_dims(image.sizes).data)
    if is_sliceable(sigma) and tuple(sigma.shape) == shape and not isinstance(sigma, torch.Tensor):
        return replace(source, array=bare(sigma))
    levels = np.asarray(sigma.detach().cpu() if isinstance(sigma, torch.Tensor) else sigma)
    plane = "".join(axis for axis in source.axes if axis in "HW")
    own = {0: "", 1: "D", 2: plane, len(shape): source.axes}.get(levels.ndim, "?")
    lengths = dict(zip(own, levels.shape, strict=False))
    try:
        reshaped = levels.reshape([lengths.get(axis, 1) for axis in source.axes])
        return replace(source, array=np.broadcast_to(reshaped, shape))
    except ValueError:
        raise ValueError(
            f"sigma has shape {levels.shape}, but must be a number, one for each plane, a map of "
            f"one plane, or broadcast against {shape}, axis for axis"
        ) from None
