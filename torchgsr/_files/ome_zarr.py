"""OME-Zarr 0.4 and 0.5 on disk: finding the images of a store, copying the rest, and pyramids.

The metadata is copied as the files that it is, so nothing is lost that we do not know of.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise, product
from pathlib import Path
from shutil import copyfile, copytree
from typing import Any, NamedTuple

import numpy as np

from .extras import require

GROUP_FILES = "zarr.json", ".zgroup", ".zattrs"
_METADATA = (*GROUP_FILES, ".zarray")
# The keys that lead to the top group's attributes, in each file that holds them.
_ATTRIBUTES = {"zarr.json": ["attributes"], ".zattrs": [], ".zmetadata": ["metadata", ".zattrs"]}
_BLOCK_VALUES = 2**21


class Multiscale(NamedTuple):
    levels: list[Path]  # Within the store, finest first.
    axes: str  # T, C, Z, Y and X, or "?" for another kind.


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _METADATA)


def _attributes(folder: Path) -> dict[str, Any]:
    for name in "zarr.json", ".zattrs":
        if (folder / name).is_file():
            try:
                found = json.loads((folder / name).read_bytes())
                attributes = found.get("attributes", {}) if name == "zarr.json" else found
                return dict(attributes.get("ome", attributes))
            except (ValueError, AttributeError, TypeError) as error:
                raise ValueError(f"{folder / name} is damaged ({error})") from error
    return {}


def find_images(store: Path, inside: Path = Path()) -> list[Multiscale]:
    """Those of every well and series too. Labels are no pictures."""
    attributes, images = _attributes(store / inside), list[Multiscale]()
    if "image-label" in attributes or "labels" in attributes or inside.name == "labels":
        return []
    for entry in attributes.get("multiscales", []):
        try:
            levels = [inside / dataset["path"] for dataset in entry["datasets"]]
            axes = _letters(entry["axes"])
        except (KeyError, TypeError) as error:
            raise ValueError(
                f"its multiscales lack {error}, so it is damaged or older than OME-Zarr 0.4"
            ) from error
        if not levels or any(path.is_absolute() or ".." in path.parts for path in levels):
            raise ValueError("its multiscales name no array, or one outside the store")
        images += [Multiscale(levels, axes)] * all(levels[0] != one.levels[0] for one in images)
    arrays = {level for image in images for level in image.levels}
    for child in sorted((store / inside).iterdir()):
        if is_store(child) and inside / child.name not in arrays:
            images += find_images(store, inside / child.name)
    return images


def _letters(axes: list[Any]) -> str:
    kinds = {"time": "T", "channel": "C", "space": "Z"}
    named = [{"name": axis} if isinstance(axis, str) else axis for axis in axes]
    by_name = {"t": "T", "c": "C", "z": "Z"}
    letters = (kinds.get(x.get("type", ""), by_name.get(x["name"].lower(), "?")) for x in named)
    return "".join(letters)[:-2] + "YX"  # The specification puts rows and columns last.


def open_array(path: Path, mode: str = "r") -> Any:
    zarr = require("zarr", "zarr")
    try:
        return zarr.open_array(path, mode=mode)
    except Exception as error:  # Zarr reports damage through many types.
        raise ValueError(f"the array {path} is missing or damaged ({error})") from error


def copy_all_but_pixels(source: Path, target: Path, images: list[Multiscale]) -> None:
    """The top group's own files are left for `seal`, so that no reader opens it too soon."""
    arrays = {source / level for image in images for level in image.levels}

    def left_out(folder: str, names: list[str]) -> list[str]:
        if Path(folder) in arrays:
            return [name for name in names if name not in _METADATA]
        return [*GROUP_FILES, ".zmetadata"] if Path(folder) == source else []

    copytree(source, target, ignore=left_out, copy_function=copyfile, dirs_exist_ok=True)
    for folder, _, _ in os.walk(target):  # A read-only input must not make the output so.
        os.chmod(folder, os.stat(folder).st_mode | 0o700)


def seal(source: Path, target: Path, line: str) -> None:
    """`line` joins the top group's attribute `torchgsr`, which is a list."""
    for leftover in target.rglob("*.partial"):  # Zarr's drafts of chunks, after a kill.
        if leftover.is_file():
            leftover.unlink()
    for name in ".zmetadata", *reversed(GROUP_FILES):
        if (source / name).is_file():
            (target / name).write_bytes(_with_history(name, (source / name).read_bytes(), line))


def _with_history(name: str, data: bytes, line: str) -> bytes:
    with suppress(ValueError, KeyError, TypeError, AttributeError):  # Then it is only copied.
        attributes = whole = json.loads(data)
        for key in _ATTRIBUTES[name]:
            attributes = attributes.setdefault(key, {})
        attributes.setdefault("torchgsr", []).append(line)
        return json.dumps(whole, indent=2).encode()
    return data


def rebuild_pyramid(levels: list[Any]) -> None:
    """Each level becomes the local mean of the one before it, at the size that it had."""
    for fine, coarse in pairwise(levels):
        edges = [_edges(*lengths) for lengths in zip(fine.shape, coarse.shape, strict=True)]
        for block in _blocks(coarse):
            own = [cuts[one.start : one.stop + 1] for cuts, one in zip(edges, block, strict=True)]
            sides = zip(own, fine.shape, strict=True)
            box = tuple(slice(min(cuts[0], length - 1), cuts[-1]) for cuts, length in sides)
            inside = [cuts - part.start for cuts, part in zip(own, box, strict=True)]
            means = _means(np.asarray(fine[box]), inside)
            coarse[block] = means if coarse.dtype.kind in "fc" else np.rint(means)


def _edges(fine: int, coarse: int) -> np.ndarray:
    """Writers round an odd length up or down, and keep the factor whole."""
    whole = max(round(fine / coarse), 1)
    factor = whole if abs(fine / whole - coarse) < 1 else fine / coarse
    return np.minimum(np.floor(np.arange(coarse + 1) * factor + 1e-9), fine).astype(int)


def _means(values: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    for axis, cuts in enumerate(edges):
        if not np.all(np.diff(cuts) == 1):
            starts, counts = cuts[:-1].clip(max=values.shape[axis] - 1), np.diff(cuts).clip(1)
            sums = np.add.reduceat(values, starts, axis, np.result_type(values, np.float64))
            values = sums / counts.reshape(-1, *[1] * (values.ndim - 1 - axis))
    return values


def _blocks(array: Any) -> Iterator[tuple[slice, ...]]:
    """Whole chunks, a few at a time."""
    sides = list(array.chunks)
    for axis in reversed(range(len(sides))):
        count = max(_BLOCK_VALUES // 8 // math.prod(sides), 1)
        sides[axis] = min(sides[axis] * count, array.shape[axis])
    ranges = (
        [slice(start, min(start + side, length)) for start in range(0, length, side)]
        for side, length in zip(sides, array.shape, strict=True)
    )
    return product(*ranges)
