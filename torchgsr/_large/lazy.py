"""Dask arrays: a task that settles the recipe, and then one for each tile."""

import threading
from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import torch
from numpy.typing import NDArray

from .._backends.threads import at_most
from .._solvers.sampling import joined, sample_parts
from .recipe import Order, Recipe
from .source import Source
from .tiling import Tile, Tiling


def denoise_lazily(source: Source, sigmas: Source | None, order: Order, out: Any) -> Any:
    """Nothing is computed, unless there is an `out` to store the result in."""
    order = replace(order, options=order.options._replace(progress=False, callback=None))
    tiling, arrays = source.tiling, [source.in_order(source.array)]
    chunks = (*tiling.lengths, (source.channels,))
    if sigmas is not None:
        arrays.append(source.in_order(da.asarray(sigmas.array)))
    parts = sample_parts(source.size, source.channels)
    samples = [joined(parts, array.__getitem__, da.concatenate) for array in arrays]
    recipe = dask.delayed(_settle, pure=False)(order, *samples)
    halos = {axis: halo * (len(chunks[axis]) > 1) for axis, halo in enumerate(tiling.halos)}
    wholes = [
        da.overlap.overlap(one.rechunk(chunks), halos, "none", allow_rechunk=False)
        for one in arrays
    ]
    meta = np.empty((0,) * 4, order.dtype)
    result = da.map_blocks(_block, recipe, tiling, *wholes, chunks=chunks, meta=meta)
    result = source.as_stored(result)
    if out is None:
        return result.rechunk(source.array.chunks)
    if hasattr(out, "store_path"):  # No two tasks may write to one chunk of a Zarr array.
        da.store(result.rechunk(out.shards or out.chunks), out, lock=False)
        return out
    # A worker's copy of anything else would take the result in its place, so it is written here.
    for tile in tiling:
        if all(part.start == 0 for part in tile.core[1:]):
            index = source.index((tile.core[0], slice(None), slice(None)))
            out[index] = result[index].compute()
    return out


def _settle(order: Order, *samples: NDArray[Any]) -> Recipe:
    return replace(Recipe.of(replace(order, device=None), *samples), order=order)


def _block(
    recipe: Recipe,
    tiling: Tiling,
    values: NDArray[Any],
    sigma_map: Any = None,
    block_id: Any = None,
) -> NDArray[Any]:
    return on_a_worker(recipe, values, tiling.tile(block_id[:3]), sigma_map, tiling.count)


def on_a_worker(
    recipe: Recipe, values: NDArray[Any], tile: Tile, sigma_map: Any, tiles: int
) -> NDArray[Any]:
    """The scheduler already runs a tile on each core, so a tile keeps to one thread."""
    is_alone = tiles == 1 or threading.current_thread() is threading.main_thread()
    order = replace(recipe.order, device=_own_device(recipe.order.device))
    with at_most(torch.get_num_threads() if is_alone else 1):
        return replace(recipe, order=order).denoise(values, tile, sigma_map)


def _own_device(device: torch.device | None) -> torch.device | None:
    """Numbered workers that see several GPUs take them in turn."""
    if device is None or device.type != "cuda" or device.index is not None:
        return device
    try:
        from distributed import get_worker

        return torch.device("cuda", int(get_worker().name) % max(torch.cuda.device_count(), 1))
    except (ImportError, ValueError, TypeError):
        return device
