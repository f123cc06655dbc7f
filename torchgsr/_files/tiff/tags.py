"""A page's tags, carried as the bytes that they are, unless they cannot stay true in a new file."""

import re
import struct
from typing import Any

import tifffile

from .. import history
from ..embedded import clean_photoshop, clean_xmp
from ..flaws import damaged
from ..page import Metadata

DESCRIPTION, XMP, COLOUR_MAP, PROFILE = 270, 700, 320, 34675
HISTORY = 305, 11  # Software; or ProcessingSoftware, if another program has the first.
_PHOTOSHOP, _GDAL_NOTES, _NO_DATA = 34377, 42112, 42113
_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')  # Of the old pixels.
# How the pixels are stored, which the writer says anew; and what a page has under other keys.
_LAYOUT = {
    *range(254, 267), 273, 274, *range(277, 285), *range(288, 294), 296, 317, *range(322, 329),
    330, *range(338, 342), 347, 400, *range(512, 522), *range(529, 533), 32997, 32998, 34665,
    34675, 34853, 40965, 50674,
}  # fmt: skip
_OF_THE_COLOURS = {301, 318, 319, COLOUR_MAP, 332, 333, 334, 336}
# Blocks that hold offsets into the old file, or the old picture: MetaMorph, Olympus, Zeiss, layers.
_STALE = {*range(33628, 33632), 33560, 33471, 34412, 37724, *range(65420, 65480)}
_POINTERS = 13, 18  # The types of a tag that leads to another directory.


def bytes_of(stored: Any, tag: Any) -> bytes:
    """A tag's value, whatever type it claims to have. Nothing for `None`."""
    if tag is None:
        return b""
    stored.parent.filehandle.seek(tag.valueoffset)
    return bytes(stored.parent.filehandle.read(tag.valuebytecount))


def _unreadable(stored: Any) -> list[str]:
    """The tags that tifffile has skipped, for an unknown type or a value outside the file."""
    file, layout = stored.parent.filehandle, stored.parent.tiff
    file.seek(stored.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    entry = f"{layout.byteorder}H{layout.tagsize - 2}x"
    codes = [code for (code,) in struct.iter_unpack(entry, file.read(count * layout.tagsize))]
    names = tifffile.TIFF.TAGS
    return [damaged(f"tag {names.get(code, code)}") for code in codes if code not in stored.tags]


def read_tags(stored: Any, is_converted: bool) -> Metadata:
    """`tags` are `(code, type, count, bytes)`, and `lost` names what had to be left out."""
    tags, metadata = [], Metadata(lost=_unreadable(stored))
    for tag in stored.tags:
        if tag.code in _LAYOUT or (is_converted and tag.code in _OF_THE_COLOURS):
            continue
        is_plain = tag.dtype in tifffile.TIFF.DATA_FORMATS and tag.dtype not in _POINTERS
        if tag.code in _STALE or not is_plain:
            metadata["lost"].append(f"the tag {tag.name}")
            continue
        size = struct.calcsize("<" + tifffile.TIFF.DATA_FORMATS[tag.dtype])
        data = bytes_of(stored, tag)
        if tag.code == XMP:
            metadata["xmp"] = clean_xmp(data)
            continue
        if tag.code in HISTORY and history.is_history(data):
            metadata["history"] = history.lines_in(data)
            continue
        data = clean_photoshop(data, metadata["lost"]) if tag.code == _PHOTOSHOP else data
        data = _STATISTICS.sub(b"", data) if tag.code == _GDAL_NOTES else data
        if data:
            data += bytes(-len(data) % size)  # Cleaning may have cut into a number.
            tags.append((int(tag.code), int(tag.dtype), len(data) // size, data))
    if _NO_DATA in stored.tags:
        try:
            metadata["no_data"] = float(stored.tags.valueof(_NO_DATA))
        except (TypeError, ValueError):
            metadata["lost"].append("the meaning of the no-data tag")
    return metadata | {"tags": tags}
