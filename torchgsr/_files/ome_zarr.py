"""OME-Zarr 0.4 and 0.5 on disk: finding the images of a store, and copying the rest.

The metadata is copied as the files that it is, so nothing is lost that we do not know of. Only what
the work needs is read: a library that validates it all would refuse stores with a harmless flaw.
"""

import json
import math
from contextlib import suppress
from pathlib import Path
from shutil import copyfile, copytree
from typing import Any, NamedTuple

from .._inputs.axis_names import kind_of
from .._inputs.limits import MOST_VALUES
from .extras import require
from .folders import make_writable
from .pyramids import Placement

_GROUP_FILES = "zarr.json", ".zgroup", ".zattrs"
TOP_FILES = (*_GROUP_FILES, ".zmetadata")  # No reader opens a store without these.
_METADATA = (*_GROUP_FILES, ".zarray")
# The keys that lead to the top group's attributes, in each file that holds them.
_ATTRIBUTES = {"zarr.json": ["attributes"], ".zattrs": [], ".zmetadata": ["metadata", ".zattrs"]}


class Multiscale(NamedTuple):
    levels: list[Path]  # Within the store, finest first.
    axes: str  # T, C, Z, Y and X, or "?" for another kind.
    placements: list[list[Placement]]  # For each level and axis.


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _METADATA)


def _parsed(data: bytes) -> Any:
    """A name in another encoding is no reason to refuse the pixels."""
    return json.loads(data.decode(json.detect_encoding(data), "surrogateescape"), strict=False)


def _attributes(folder: Path) -> dict[str, Any]:
    for name in "zarr.json", ".zattrs":
        if (folder / name).is_file():
            try:
                found = _parsed((folder / name).read_bytes())
                attributes = found.get("attributes", {}) if name == "zarr.json" else found
                return dict(attributes.get("ome", attributes))
            except (ValueError, AttributeError, TypeError) as error:
                raise ValueError(f"{folder / name} is damaged ({error})") from error
    return {}


def find_images(store: Path, inside: Path = Path()) -> list[Multiscale]:
    """Those of every well and series too. Labels are no pictures."""
    if inside.name == "labels":
        return []
    attributes, images = _attributes(store / inside), list[Multiscale]()
    if "image-label" in attributes or "labels" in attributes:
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
        images.append(Multiscale(levels, axes, [_placements(one) for one in entry["datasets"]]))
    arrays = {level for image in images for level in image.levels}
    for child in sorted((store / inside).iterdir()):
        if is_store(child) and inside / child.name not in arrays:
            images += find_images(store, inside / child.name)
    return images


def _letters(axes: list[Any]) -> str:
    """An axis may be a bare name. Without x and y, those are the last two, as is usual."""
    named = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    by_type = {"time": "T", "channel": "C"}
    letters = [by_type.get(str(one.get("type"))) or kind_of(one.get("name")) for one in named]
    if not letters.count("Y") == letters.count("X") == 1:
        letters = [*("?" if one in "YX" else one for one in letters[:-2]), "Y", "X"]
    kinds = zip(letters, named, strict=False)
    return "".join(
        "Z" if one == "?" and axis.get("type") == "space" else one for one, axis in kinds
    )


def _placements(dataset: dict[str, Any]) -> list[Placement]:
    """Empty if they cannot be read. The levels' sizes then stand in for them."""
    with suppress(KeyError, TypeError, ValueError):
        steps = {one["type"]: one[one["type"]] for one in dataset["coordinateTransformations"]}
        scales = [float(one) for one in steps["scale"]]
        shifts = map(float, steps.get("translation", [0] * len(scales)))
        return [Placement(*pair) for pair in zip(scales, shifts, strict=True)]
    return []


def open_array(path: Path, mode: str = "r") -> Any:
    zarr = require("zarr", "zarr")
    try:
        array = zarr.open_array(path, mode=mode)
    except Exception as error:  # Zarr reports damage through many types.
        raise ValueError(f"the array {path} is missing or damaged ({error})") from error
    if (values := math.prod(array.chunks)) > MOST_VALUES:
        raise ValueError(
            f"a chunk of {path} has {values:,} values, and the limit is {MOST_VALUES:,}"
        )
    return array


def copy_all_but_pixels(source: Path, target: Path, images: list[Multiscale]) -> None:
    """The top group's own files are left for `seal`, so that no reader opens it too soon."""
    arrays = {source / level for image in images for level in image.levels}

    def left_out(folder: str, names: list[str]) -> list[str]:
        if Path(folder) in arrays:
            return [name for name in names if name not in _METADATA]
        return list(TOP_FILES) if Path(folder) == source else []

    copytree(source, target, ignore=left_out, copy_function=copyfile, dirs_exist_ok=True)
    make_writable(target)  # A read-only input must not make the output so.


def seal(source: Path, target: Path, line: str) -> None:
    """`line` joins the top group's attribute `torchgsr`, which is a list."""
    for leftover in target.rglob("*.partial"):  # Zarr's drafts of chunks, after a kill.
        if leftover.is_file():
            leftover.unlink()
    for name in reversed(TOP_FILES):
        if (source / name).is_file():
            (target / name).write_bytes(_with_history(name, (source / name).read_bytes(), line))


def _with_history(name: str, data: bytes, line: str) -> bytes:
    with suppress(ValueError, KeyError, TypeError, AttributeError):  # Then it is only copied.
        attributes = whole = _parsed(data)
        for key in _ATTRIBUTES[name]:
            attributes = attributes.setdefault(key, {})
        attributes.setdefault("torchgsr", []).append(line)
        return json.dumps(whole, indent=2).encode()
    return data
