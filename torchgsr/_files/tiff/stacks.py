"""What ImageJ, OME and tifffile say of a stack's axes, in the first page's description."""

import json
import re
from contextlib import suppress
from typing import Any

_FILE_REFERENCE = re.compile(rb"<((?:\w+:)?UUID)\b[^>]*?(?:/>|>.*?</\1>)", re.DOTALL)

Axes = list[tuple[str, int]]  # From the slowest to the fastest.


def find_axes(tiff: Any) -> list[Axes]:
    """Of each run of pages that belong together."""
    description = tiff.pages.first.description
    if tiff.is_ome:
        runs = []
        for element in re.findall(r"<(?:\w+:)?Pixels\b[^>]*>", description):
            given = dict(re.findall(r"""(\w+)=["']([^"']*)""", element))
            size = {axis: int(given.get(f"Size{axis}", 1)) for axis in "ZCT"}
            size["C"] = max(size["C"] // tiff.pages.first.samplesperpixel, 1)
            runs.append(
                [(axis, size[axis]) for axis in given.get("DimensionOrder", "XYCZT")[:1:-1]]
            )
        return runs
    if notes := tiff.imagej_metadata:
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        return [[(axis, int(notes.get(name, 1))) for axis, name in names.items()]]
    with suppress(ValueError, KeyError, TypeError):
        notes = json.loads(description)
        axes = list(zip(notes["axes"], notes["shape"], strict=True))
        return [axes[: notes["axes"].index("Y")]]
    return []


def for_a_new_file(description: bytes, is_ome: bool) -> bytes | None:
    """The same description for a file of one directory a page, or nothing if that is impossible."""
    if not is_ome:
        return re.sub(rb',\s*"truncated":\s*true', b"", description)
    references = {re.sub(rb"\s", b"", found[0]) for found in _FILE_REFERENCE.finditer(description)}
    if len(references) > 1 or b"BinaryOnly" in description:  # It describes other files too.
        return None
    # A plane that names no file is in this one, whatever it is called.
    return re.sub(rb"""\sUUID=["'][^"']*["']""", b"", _FILE_REFERENCE.sub(b"", description))
