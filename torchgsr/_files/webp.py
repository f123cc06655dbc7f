"""WebP. Pillow's reader has a process-wide size limit below ours, so libwebp does the pixels."""

import io
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import imagecodecs

from .._inputs.limits import check_size
from . import pillow
from .flaws import damaged
from .history import put_in_xmp
from .page import Page

_KEYS = {b"ICCP": "icc_profile", b"EXIF": "exif", b"XMP ": "xmp"}
_PIXELS = b"VP8 ", b"VP8L", b"ANMF"
_DECODED = b"VP8X", b"ALPH", b"ANIM", *_PIXELS


def read(file: BinaryIO) -> list[Page]:
    data = file.read()
    end = 8 + int.from_bytes(data[4:8], "little")
    is_animation = data[12:16] == b"VP8X" and any(flags & 2 for flags in data[20:21])
    essential, info, lost, start = [], dict[str, Any](), [], 12
    while start + 8 <= min(end, len(data)):
        name, length = struct.unpack_from("<4sI", data, start)
        content = data[start + 8 : start + 8 + length]
        if len(content) < length:
            if name in _DECODED:
                raise ValueError("it is truncated")
            lost.append(
                damaged(f"chunk {name.decode().strip()}" if name in _KEYS else "last chunk")
            )
        elif name in _DECODED:
            essential.append(data[start : start + 8] + content + bytes(length % 2))
        elif name in _KEYS:
            info[_KEYS[name]] = content
        start += 8 + length + length % 2
    if (is_animation and len(data) < end) or not any(x.startswith(_PIXELS) for x in essential):
        raise ValueError("it is truncated")
    if max(start, len(data)) < end:
        lost.append(damaged("last chunk"))
    data = b"".join([b"RIFF", struct.pack("<I", 4 + sum(map(len, essential))), b"WEBP", *essential])
    check_size(*_size(data), 3)
    if is_animation:
        samples = pillow.plain_samples(pillow.load(io.BytesIO(data), "WebP"))
    else:
        samples = imagecodecs.webp_decode(data)
    return [pillow.as_page(samples, info, lost)]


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
