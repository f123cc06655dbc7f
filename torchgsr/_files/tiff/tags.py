"""A page's tags, carried as the bytes that they are, unless they cannot stay true in a new file."""

import re
import struct
from typing import Any

import tifffile

from .. import history
from ..embedded import clean_photoshop, clean_xmp
from ..page import Metadata

DESCRIPTION, XMP, COLOUR_MAP = 270, 700, 320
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


def read_tags(stored: Any, is_converted: bool) -> Metadata:
    """`tags` are `(code, type, count, bytes)`, and `lost` names what had to be left out."""
    tags, metadata, file = [], Metadata(lost=[]), stored.parent.filehandle
    for tag in stored.tags:
        if tag.code in _LAYOUT or (is_converted and tag.code in _OF_THE_COLOURS):
            continue
        is_plain = tag.dtype in tifffile.TIFF.DATA_FORMATS and tag.dtype not in _POINTERS
        if tag.code in _STALE or not is_plain:
            metadata["lost"].append(f"the tag {tag.name}")
            continue
        size = struct.calcsize("<" + tifffile.TIFF.DATA_FORMATS[tag.dtype])
        file.seek(tag.valueoffset)
        data = file.read(tag.count * size)
        if tag.code == XMP:
            metadata["xmp"] = clean_xmp(data)
            continue
        if tag.code in HISTORY and history.is_history(data):
            metadata["history"] = history.lines_in(data)
            continue
        data = clean_photoshop(data) if tag.code == _PHOTOSHOP else data
        data = _STATISTICS.sub(b"", data) if tag.code == _GDAL_NOTES else data
        if data:
            tags.append((int(tag.code), int(tag.dtype), len(data) // size, data))
    if _NO_DATA in stored.tags:
        try:
            metadata["no_data"] = float(stored.tags.valueof(_NO_DATA))
        except ValueError:
            metadata["lost"].append("the meaning of the no-data tag")
    return metadata | {"tags": tags}
