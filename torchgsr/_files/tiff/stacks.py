"""What ImageJ, OME and tifffile say of a stack's axes, in the first page's description."""

import json
import math
import re
from contextlib import suppress
from typing import Any

from ..flaws import dropping_if_damaged
from ..page import Metadata

_FILE_REFERENCE = re.compile(rb"<((?:\w+:)?UUID)\b[^>]*?(?:/>|>.*?</\1>)", re.DOTALL)

Axes = list[tuple[str, int]]  # From the slowest to the fastest.


def describe(tiff: Any, count: int) -> Metadata:
    """The `axes` and `order` of `count` planes. A broken description gives none, but is kept."""
    with dropping_if_damaged("description", lost=[]):
        runs = _find_axes(tiff)
        if all(type(size) is int and size > 0 for axes in runs for _, size in axes):
            is_whole = sum(math.prod(size for _, size in axes) for axes in runs) <= count
            order = _find_order(tiff, runs) if is_whole else None
            return {"axes": runs} | ({"order": order} if order else {})
    return {"axes": []}


def claimed_planes(stored: Any, is_alone: bool) -> int | None:
    """How many this one directory is said to have. `None` if that cannot be made out."""
    tiff = stored.parent
    with dropping_if_damaged("description", lost=[]):
        if is_alone and tiff.is_imagej:
            images = tiff.imagej_metadata.get("images", 1)
            if type(images) is int and images > 0:
                return images
            return max(math.prod(size for _, size in _find_axes(tiff)[0]), 1)
        is_one_series = (stored.is_stk and not tiff.is_ome) or (is_alone and stored.is_shaped)
        if is_one_series or '"truncated": true' in stored.description:
            own = (series for series in tiff.series if series.keyframe.offset == stored.offset)
            return max(int(next(own, stored).size // stored.size), 1)
        return 1
    return None


def _find_axes(tiff: Any) -> list[Axes]:
    """Of each run of pages that belong together."""
    description = tiff.pages.first.description
    if tiff.is_ome:
        runs = []
        for element in re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", description):
            given = dict(re.findall(r"""(\w+)=["']([^"']*)""", element))
            size = {axis: int(given.get(f"Size{axis}", 1)) for axis in "ZCT"}
            size["C"] = max(size["C"] // tiff.pages.first.samplesperpixel, 1)
            order = given.get("DimensionOrder", "XYCZT")[:1:-1]
            runs.append([(axis, size[axis]) for axis in order])
        return runs
    if notes := tiff.imagej_metadata:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        return [[(axis, int(notes.get(name, 1))) for axis, name in names.items()]]
    with suppress(ValueError, KeyError, TypeError):
        notes = json.loads(description)
        axes = list(zip(notes["axes"], notes["shape"], strict=True))
        return [axes[: notes["axes"].index("Y")]]
    return []


def _find_order(tiff: Any, runs: list[Axes]) -> list[int] | None:
    """The page of each plane of each run, where OME's `TiffData` elements place them."""
    if not tiff.is_ome:
        return None
    order: list[int] = []
    description = tiff.pages.first.description
    bodies = re.findall(r"<(?:\w+:)?Pixels\b.*?</(?:\w+:)?Pixels>", description, re.DOTALL)
    for axes, body in zip(runs, bodies, strict=False):
        count = math.prod(size for _, size in axes)
        own = list(range(len(order), len(order) + count))
        for element in re.findall(r"<(?:\w+:)?TiffData\b[^>]*>", body):
            given = {key: int(value) for key, value in re.findall(r"""(\w+)=["'](\d+)""", element)}
            first = 0
            for axis, size in axes:
                first = first * size + given.get(f"First{axis}", 0)
            planes = min(given.get("PlaneCount", 1 if "IFD" in given else count), count - first)
            own[first : first + planes] = range(given.get("IFD", 0), given.get("IFD", 0) + planes)
        order += own
    return order if sorted(order) == list(range(len(order))) and order else None


def for_a_new_file(description: bytes, is_ome: bool) -> bytes | None:
    """The same description for a file of one directory a page, or nothing if that is impossible."""
    if not is_ome:
        return re.sub(rb',\s*"truncated":\s*true', b"", description)
    references = {re.sub(rb"\s", b"", found[0]) for found in _FILE_REFERENCE.finditer(description)}
    if len(references) > 1 or b"BinaryOnly" in description:  # It describes other files too.
        return None
    description = re.sub(rb"<((?:\w+:)?HashSHA1)>.*?</\1>", b"", description)  # Of the old pixels.
    # A plane that names no file is in this one, whatever it is called.
    return re.sub(rb"""\sUUID=["'][^"']*["']""", b"", _FILE_REFERENCE.sub(b"", description))
