"""A command on an OME-Zarr store. The result is built under another name, with a journal."""

import hashlib
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import __version__
from .._files import ome_zarr
from .._files.extras import require
from .._noise.model import NoiseModel
from .._tiles.source import Source
from .._tiles.tiling import Box, Tile
from .._tiles.workers import TileInput, restore_all
from .messages import say
from .stacks import AXES, Stacking
from .tasks import Request

_JOURNAL = ".torchgsr-journal"
_AXES = AXES | {"planes": ""}
_PATIENCE = 10  # Seconds, for the scheduler to answer.


class _Checked(Source):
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
    _check_target(source, target, overwrite)
    if not (images := ome_zarr.find_images(source)):
        raise ValueError(
            "it is a Zarr store with no OME-Zarr image; open it with zarr in Python, and pass it "
            "to denoise_volume or deblur_volume"
        )
    levels = [[ome_zarr.open_array(source / level) for level in one.levels] for one in images]
    stacks = [
        (image, stack, replace(request, channel=_channel_of(stack, image.axes)))
        for image, (array, *_) in zip(images, levels, strict=True)
        for stack in _stacks(array, image.axes, stacking.along)
    ]
    tilings = [stacking.task.tiler(stack, own).tiling(stack) for _, stack, own in stacks]
    draft = target.with_name(f"{target.name}.partial")
    total = sum(tiling.count for tiling in tilings)
    with (
        _client(scheduler) as client,
        _journal(
            draft,
            _fingerprint(request, stacking),
            lambda: ome_zarr.copy_all_but_pixels(source, draft, images),
        ) as (done, note),
        tqdm(total=total, initial=len(done), unit="tile", leave=None, disable=None) as bar,
    ):

        def inputs() -> Iterator[TileInput]:
            for number, (image, stack, own) in enumerate(stacks):
                tiles = [(f"{number} {n}", tile) for n, tile in enumerate(tilings[number])]
                if tiles := [(key, tile) for key, tile in tiles if key not in done]:
                    tiler = stacking.planned(stack, replace(own, page=number))
                    out = replace(stack, array=ome_zarr.open_array(draft / image.levels[0], "r+"))
                    for key, tile in tiles:
                        yield TileInput((key, out, tile), tiler, stack.read(tile.with_halo), tile)

        for (key, out, tile), values in restore_all(inputs(), client):
            _write(out, tile, values)
            note(key)
            bar.update()
    for image in images:
        ome_zarr.rebuild_pyramid([ome_zarr.open_array(draft / one, "r+") for one in image.levels])
    ome_zarr.seal(source, draft, request.history)
    _finish(draft, target)


def _client(scheduler: str | None) -> Any:
    if scheduler is None:
        return nullcontext()
    try:
        return require("distributed", "dask", "--scheduler").Client(scheduler, timeout=_PATIENCE)
    except OSError as error:
        raise ValueError(f"no Dask scheduler answers at {scheduler}") from error


def _write(out: Source, tile: Tile, values: np.ndarray) -> None:
    """Only this process writes, so tiles may share a chunk."""
    with warnings.catch_warnings(action="ignore"):
        out.write(tile.core, values)


def _check_target(source: Path, target: Path, overwrite: bool) -> None:
    inner, outer = sorted((source.resolve(), target.resolve()), key=lambda path: -len(path.parts))
    if inner.is_relative_to(outer):
        raise ValueError(f"{target} overlaps the input, which is never changed; choose another -o")
    if target.exists() and not (target.is_dir() and not any(target.iterdir())):
        if not ome_zarr.is_store(target):
            raise ValueError(f"{target} exists, and is not a Zarr store; choose another -o")
        if not overwrite:
            raise ValueError(f"{target} exists; pass --overwrite to replace it")


def _stacks(array: Any, axes: str, along: str | None) -> Iterator[Source]:
    """Each channel, and each place along the other axes, is a stack of its own."""
    if len(axes) != array.ndim:
        raise ValueError(f"it names {len(axes)} axes for an array of shape {array.shape}")
    long = [axis for axis, length in zip(axes, array.shape, strict=True) if length > 1]
    deep = next((axis for axis in _AXES[along or "depth"] if axis in long), "")
    letters = "".join({deep: "D", "Y": "H", "X": "W"}.get(axis, "-") for axis in axes)
    content = {"": "image", "T": "video", "Z": "volume"}[deep]
    others = (range(n) for n, letter in zip(array.shape, letters, strict=True) if letter == "-")
    return (_Checked(array, letters, content, fixed) for fixed in product(*others))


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
    for file in sorted(path for path in request.source.rglob("*") if path.is_file()):
        state = file.stat()
        name = file.relative_to(request.source)
        digest.update(repr((name, state.st_size, state.st_mtime_ns)).encode())
    return digest.hexdigest()


@contextmanager
def _journal(draft: Path, fingerprint: str, begin: Any) -> Iterator[tuple[set[str], Any]]:
    """The tiles that are done, and a function that notes another."""
    path = draft / _JOURNAL
    if draft.exists() and not path.is_file() and any(draft.iterdir()):
        raise ValueError(f"{draft} is in the way, and is not a draft of ours; move it")
    # After a kill the last line may be cut, so only what ends in a newline counts.
    first, *done = path.read_text().split("\n")[:-1] or [""] if path.is_file() else [""]
    if first == fingerprint:
        say(f"resuming {draft}, where {len(done)} tiles are done")
        for name in ome_zarr.GROUP_FILES:
            (draft / name).unlink(missing_ok=True)
    else:
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir(parents=True)
        path.touch()
        begin()
        done = []
    path.write_text("".join(f"{line}\n" for line in (fingerprint, *done)))
    with path.open("a", buffering=1) as file:
        yield set(done), lambda key: file.write(f"{key}\n")


def _finish(draft: Path, target: Path) -> None:
    """The old output stays whole until the new one is."""
    old = target.with_name(f"{target.name}.replaced")
    if had_one := target.exists():
        target.rename(old)
    draft.rename(target)
    (target / _JOURNAL).unlink()
    if had_one:
        shutil.rmtree(old)
