"""WebP. Pillow's reader has a process-wide size limit below ours, so libwebp does the pixels."""

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs

from .._inputs.limits import check_size
from . import pillow
from .history import put_in_xmp
from .page import Page

_KEYS = {b"ICCP": "icc_profile", b"EXIF": "exif", b"XMP ": "xmp"}


def read(file: BinaryIO) -> list[Page]:
    data = file.read()
    if len(data) < 8 + int.from_bytes(data[4:8], "little"):
        raise ValueError("it is truncated")
    info, start = dict[str, Any](), 12
    while start + 8 <= len(data):
        name, length = struct.unpack_from("<4sI", data, start)
        if name in _KEYS:
            info[_KEYS[name]] = data[start + 8 : start + 8 + length]
        start += 8 + length + length % 2
    check_size(*_size(data), 3)
    if data[12:16] == b"VP8X" and data[20] & 2:  # An animation.
        file.seek(0)
        return pillow.read(file, "WebP")
    return [pillow.as_page(imagecodecs.webp_decode(data), info)]


def _size(data: bytes) -> tuple[int, int]:
    if data[12:16] == b"VP8X":
        return 1 + int.from_bytes(data[27:30], "little"), 1 + int.from_bytes(data[24:27], "little")
    if data[12:16] == b"VP8L":
        bits = int.from_bytes(data[21:25], "little")
        return 1 + (bits >> 14 & 0x3FFF), 1 + (bits & 0x3FFF)
    width, height = struct.unpack_from("<HH", data, 26)
    return height & 0x3FFF, width & 0x3FFF


def write(file: BinaryIO, pages: Sequence[Page]) -> None:
    page = pages[0]
    pillow.write(
        file, [replace(page, metadata=put_in_xmp(page.metadata))], "WebP", lossless=True, exact=True
    )
