"""Dask arrays: one node of the graph plans the task, and then one restores each tile."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import dask
import dask.array as da
import numpy as np

from .._measure.sampling import joined, sample_parts
from .source import Source
from .tiler import Tiler
from .tiling import Tile, Tiling
from .workers import on_a_worker, tiles_at_a_time


def restored_lazily(tiler: Tiler, source: Source, sigmas: Source | None) -> Any:
    """Nothing is computed."""
    blocks = _blocks(tiler, source, sigmas, plans_now=False)
    return source.as_stored(blocks).rechunk(source.array.chunks)


def computed_tiles(
    tiler: Tiler, source: Source, sigmas: Source | None
) -> Iterator[tuple[Tile, np.ndarray]]:
    """A few at a time, for this process to store: a worker might reach only a copy of `out`."""
    blocks = _blocks(tiler, source, sigmas, plans_now=True).to_delayed().flat
    pairs = zip(tiler.tiling(source), blocks, strict=True)
    while some := list(islice(pairs, tiles_at_a_time(_client()))):
        tiles, cores = zip(*some, strict=True)
        yield from zip(tiles, dask.compute(*cores), strict=True)


def _client() -> Any:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_client()


def _blocks(tiler: Tiler, source: Source, sigmas: Source | None, plans_now: bool) -> Any:
    """The result as `(D, H, W, C)`, with a chunk for each tile."""
    tiling, values = tiler.tiling(source), source.array.astype(source.dtype)
    keeps_mask = np.ma.isMaskedArray(da.utils.meta_from_array(values)) or not source.no_data
    if source.no_data:
        values = values.map_blocks(source.no_data.masked_block, meta=values)
    arrays, chunks = [source.in_order(values)], (*tiling.lengths, (source.channels,))
    if sigmas is not None:
        arrays.append(source.in_order(da.asarray(sigmas.array)))
    parts = sample_parts(source.size, source.channels)
    samples = [joined(parts, array.__getitem__, da.concatenate) for array in arrays]
    planned = dask.delayed(_planned, pure=False)(tiler, *samples)
    planned = dask.delayed(planned.compute(), traverse=False) if plans_now else planned
    halos = {axis: halo * (len(chunks[axis]) > 1) for axis, halo in enumerate(tiling.halos)}
    cores = (one.rechunk(chunks) for one in arrays)
    wholes = [da.overlap.overlap(one, halos, "none", allow_rechunk=False) for one in cores]
    meta = np.empty((0,) * 4, tiler.dtype or source.dtype)
    return da.map_blocks(_block, planned, tiling, keeps_mask, *wholes, chunks=chunks, meta=meta)


def _planned(tiler: Tiler, *samples: np.ndarray) -> Tiler:
    return tiler.on(None).planned(*samples).on(tiler.options.device)


def _block(
    tiler: Tiler,
    tiling: Tiling,
    keeps_mask: bool,
    values: np.ndarray,
    sigma_map: Any = None,
    block_id: Any = None,
) -> np.ndarray:
    core = on_a_worker(tiler, values, tiling.tile(block_id[:3]), sigma_map, tiling.count == 1)
    return core if keeps_mask else np.ma.getdata(core)
