"""Runs a tiler over a user's array: a memory map, HDF5, Zarr, Dask or xarray."""

import math
import sys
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
from .source import Source, is_sliceable
from .tiler import Tiler

_CHANNELS = "c", "ch", "channel", "channels", "band", "bands", "rgb"


def needs_tiles(image: Any, out: Any) -> bool:
    if isinstance(image, torch.Tensor) or is_pil(image):
        if out is not None:
            raise TypeError("out= is for arrays that are read in tiles; use out.copy_(result)")
        return False
    if isinstance(image, np.ndarray) and not isinstance(image, np.memmap):
        return out is not None
    return is_sliceable(image)


def _is_of(value: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def source_of(image: Any, content: str, channel_axis: int | None) -> Source:
    if not _is_of(image, "xarray", "DataArray"):
        return Source.of(image, content, channel_axis)
    named = (n for n, dim in enumerate(image.dims) if str(dim).lower() in _CHANNELS)
    channel_axis = next(named, None) if channel_axis is None else channel_axis
    if channel_axis is not None and image.ndim < 3 + (content != "image"):
        channel_axis = None  # Then its "bands" are the planes of the stack.
    return Source.of(image.variable if image.chunks is None else image.data, content, channel_axis)


def restore_array(tiler: Tiler, image: Any, channel_axis: int | None, out: Any) -> Any:
    return restore_source(tiler, source_of(image, tiler.content, channel_axis), image, out)


def restore_source(tiler: Tiler, source: Source, image: Any, out: Any) -> Any:
    """The tiler's `sigma` may still be a map, and its `dtype` is set here."""
    if _is_of(image, "xarray", "DataArray"):
        result = restore_source(tiler, source, source.array, out)
        return out if out is not None else image.copy(deep=False, data=result)
    sigma, options = tiler.sigma, tiler.options
    if out is not None:
        _check_out(out, image)
    is_map = not (sigma is None or isinstance(sigma, Real | NoiseModel))
    sigmas = _sigma_source(sigma, source) if is_map else None
    if isinstance(sigma, Real) and not 0 <= float(sigma) < math.inf:
        raise ValueError(f"sigma must be finite and 0 or more, got {sigma}")
    dtype = np.dtype(getattr(out, "dtype", image.dtype))
    quiet = replace(options, progress=False, callback=None)
    tiler = replace(tiler, options=quiet, dtype=dtype, sigma=None if is_map else sigma)
    if _is_of(image, "dask.array", "Array"):
        from .lazy import restore_lazily

        record_task(options.settings, tiler.content, is_deferred=out is None)
        return restore_lazily(tiler, source, sigmas, out)
    if out is None:
        if (values := math.prod(image.shape)) > MOST_VALUES:
            raise ValueError(
                f"the result would have {values:,} values, and the limit in memory is "
                f"{MOST_VALUES:,}; pass out=, such as a Zarr array or a memory map"
            )
        out = np.empty(image.shape, dtype)
    tiler = tiler.planned(source.sample(), sigmas and sigmas.sample())
    tiling, target = tiler.tiling(source), replace(source, array=out)
    with progress_bar(options.progress) as advance:
        for tile in tiling:
            sigma_map = sigmas and sigmas.read(tile.with_halo)
            target.write(tile.core, tiler.restore(source.read(tile.with_halo), tile, sigma_map))
            advance(1 / tiling.count)
    if options.callback is not None:
        options.callback(out)
    return out


def _sigma_source(sigma: Any, source: Source) -> Source:
    """With the shape of the data. Broadcasting takes no memory."""
    shape = tuple(source.array.shape)
    if is_sliceable(sigma) and tuple(sigma.shape) == shape and not isinstance(sigma, torch.Tensor):
        return replace(source, array=sigma)
    levels = np.asarray(sigma.detach().cpu() if isinstance(sigma, torch.Tensor) else sigma)
    own = {0: "", 1: "D", 2: "HW", len(shape): source.axes}.get(levels.ndim, "?")
    lengths = dict(zip(own, levels.shape, strict=False))
    try:
        reshaped = levels.reshape([lengths.get(axis, 1) for axis in source.axes])
        return replace(source, array=np.broadcast_to(reshaped, shape))
    except ValueError:
        raise ValueError(
            f"sigma has shape {levels.shape}, but must be a number, one for each plane, a map of "
            f"one plane, or broadcast against {shape}, axis for axis"
        ) from None


def _check_out(out: Any, image: Any) -> None:
    if not (is_sliceable(out) and hasattr(out, "__setitem__")) or isinstance(out, torch.Tensor):
        raise TypeError(f"out must be an array that can be written to, got {type(out).__name__}")
    if tuple(out.shape) != tuple(image.shape):
        raise ValueError(
            f"out has shape {tuple(out.shape)}, but the input has {tuple(image.shape)}"
        )
    are_arrays = isinstance(out, np.ndarray) and isinstance(image, np.ndarray)
    if _place(out) == _place(image) or (are_arrays and np.may_share_memory(out, image)):
        raise ValueError(
            "out is the input, whose pixels later tiles still need; pass another array"
        )


def _place(array: Any) -> Any:
    """What two handles on one stored array have in common."""
    if isinstance(array, np.memmap) and array.filename:
        return str(array.filename), array.offset, array.strides
    if _is_of(array, "zarr", "Array"):
        return str(array.store_path)
    return array.id if _is_of(array, "h5py", "Dataset") else id(array)
