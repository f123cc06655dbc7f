"""A command on an OME-Zarr store."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .. import __version__
from .._files import ome_zarr
from .._files.extras import require
from .._files.folders import entries_under
from .._files.ome_zarr import Multiscale
from .._files.pyramids import rebuild_pyramid
from .._noise.model import NoiseModel
from .._tiles.no_data import NoData
from .._tiles.source import Source
from .._tiles.tiling import Box, Tile, Tiling
from .._tiles.workers import TileInput, restore_all
from .stacks import AXES, Stacking
from .store_drafts import Draft, drafting
from .tasks import Request

_AXES = AXES | {"planes": ""}
_PATIENCE = 10  # Seconds, for the scheduler to answer.


class _Stack(Source):
    """One stack of a store's array. A read that fails says which array is damaged."""

    def read(self, box: Box) -> np.ndarray:
        try:
            return super().read(box)
        except MemoryError:
            raise
        except Exception as error:  # Each codec reports damage in its own way.
            raise ValueError(f"a chunk of {self.array.store_path} is damaged ({error})") from error


def restore_store(
    request: Request, target: Path, stacking: Stacking, overwrite: bool, scheduler: str | None
) -> None:
    source = request.source
    if not (images := ome_zarr.find_images(source)):
        raise ValueError(
            "it is a Zarr store with no OME-Zarr image; open it with zarr in Python, and pass it "
            "to denoise_volume or deblur_volume"
        )
    arrays = {level: ome_zarr.open_array(source / level) for one in images for level in one.levels}
    # Several pyramids may stand on one array.
    finest = {image.levels[0]: image for image in images}
    stacks = [
        (image, stack, replace(request, channel=_channel_of(stack, image.axes)))
        for level, image in finest.items()
        for stack in _stacks(arrays[level], image.axes, stacking.along)
    ]
    tilings = [stacking.task.tiler(stack, own).tiling(stack) for _, stack, own in stacks]
    with (
        _client(scheduler) as client,
        drafting(source, target, overwrite, _fingerprint(request, stacking)) as draft,
    ):
        if not draft.done:
            ome_zarr.copy_all_but_pixels(source, draft.folder, images)
        inputs = _tiles_to_do(stacks, tilings, stacking, draft, is_here=client is None)
        total = sum(tiling.count for tiling in tilings)
        with tqdm(
            total=total, initial=len(draft.done), unit="tile", leave=None, disable=None
        ) as bar:
            for (key, out, tile), values in restore_all(inputs, client):
                _write(out, tile, values)
                draft.note(key)
                bar.update()
        for image in images:
            levels = [ome_zarr.open_array(draft.folder / one, "r+") for one in image.levels]
            rebuild_pyramid(levels, image.placements)
        ome_zarr.seal(source, draft.folder, request.history)


def _tiles_to_do(
    stacks: list[tuple[Multiscale, Source, Request]],
    tilings: list[Tiling],
    stacking: Stacking,
    draft: Draft,
    is_here: bool,
) -> Iterator[TileInput]:
    for number, (image, stack, request) in enumerate(stacks):
        tiles = [(f"{number} {n}", tile) for n, tile in enumerate(tilings[number])]
        if tiles := [(key, tile) for key, tile in tiles if key not in draft.done]:
            # This machine plans, and need not have the GPUs that a cluster has.
            here = request.device if is_here else torch.device("cpu")
            tiler = stacking.planned(stack, replace(request, page=number, device=here))
            out = replace(stack, array=ome_zarr.open_array(draft.folder / image.levels[0], "r+"))
            for key, tile in tiles:
                values = stack.read(tile.with_halo)
                yield TileInput((key, out, tile), tiler.on(request.device), values, tile)


def _client(scheduler: str | None) -> Any:
    if scheduler is None:
        return nullcontext()
    try:
        return require("distributed", "dask", "--scheduler").Client(scheduler, timeout=_PATIENCE)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler}") from error


def _write(out: Source, tile: Tile, values: np.ndarray) -> None:
    """Only this process writes, so tiles may share a chunk."""
    with warnings.catch_warnings(action="ignore"):  # Zarr's are about the input's own codecs.
        out.write(tile.core, values)


def _stacks(array: Any, axes: str, along: str | None) -> Iterator[Source]:
    """Each channel, and each place along the other axes, is a stack of its own."""
    if len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes for an array of shape {array.shape}")
    long = [axis for axis, length in zip(axes, array.shape, strict=True) if length > 1]
    deep = next((axis for axis in _AXES[along or "depth"] if axis in long), "")
    letters = "".join({"Y": "H", "X": "W"}.get(axis, "-") for axis in axes)
    if deep:
        place = next(n for n, axis in enumerate(axes) if axis == deep and array.shape[n] > 1)
        letters = f"{letters[:place]}D{letters[place + 1 :]}"
    content = {"": "image", "T": "video", "Z": "volume"}[deep]
    others = (range(n) for n, letter in zip(array.shape, letters, strict=True) if letter == "-")
    whole = _Stack(array, letters, content, array.dtype, NoData.of(array))
    return (replace(whole, fixed=fixed) for fixed in product(*others))


def _channel_of(stack: Source, axes: str) -> tuple[int, int]:
    """Its channel, and how many there are."""
    fixed = [axis for axis, letter in zip(axes, stack.axes, strict=True) if letter == "-"]
    if "C" not in fixed:
        return 0, 1
    return stack.fixed[fixed.index("C")], stack.array.shape[axes.index("C")]


def _fingerprint(request: Request, stacking: Stacking) -> str:
    """Tiles of an earlier run count only if it had the same input and options."""
    digest = hashlib.sha256(repr((__version__, request.settings, stacking)).encode())
    if isinstance(model := getattr(stacking.task, "sigma", None), NoiseModel):
        digest.update(repr(model.__reduce__()).encode())  # Its own `repr` is only a summary.
    for file in filter(Path.is_file, entries_under(request.source)):
        state = file.stat()
        name = file.relative_to(request.source)
        digest.update(repr((name, state.st_size, state.st_mtime_ns)).encode())
    return digest.hexdigest()
