"""JPEG, through Pillow, with the segments that it does not know carried along."""

import io
import re
import struct
from collections.abc import Sequence
from typing import Any, BinaryIO

from .._inputs.jpeg import coding_in
from . import exif, history, pillow
from .embedded import clean_photoshop
from .flaws import damaged
from .page import Page

_EXIF, _XMP, _PROFILE = b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
# What is under other keys, or says how the old file was coded.
_HANDLED = b"JFIF", _EXIF, _XMP, _PROFILE, b"Adobe"
_PICTURES = b"JFXX\0", b"MPF\0", b"http://ns.adobe.com/xmp/extension", b"FPXR", b"JP"
_PHOTOSHOP = b"Photoshop 3.0\0"
_LONGEST_SEGMENT = 65500
_COMMENT, _SCAN = 0xFE, 0xDA
_MARKER = re.compile(rb"\xff([\xc0-\xcf\xda-\xfe])(..)", re.DOTALL)  # One that has a length.
# These say what the colours are, so the decoder sees them. It ignores any that are shorter.
_OF_THE_COLOURS = re.compile(rb"\xff\xe0..JFIF\0.{9}|\xff\xee..Adobe.{7}", re.DOTALL)


def _split(data: bytes) -> tuple[bytes, list[tuple[int, bytes]]]:
    """A file with only what makes the pixels, and each other segment's code and content."""
    essential, others, end = [data[:2]], list[tuple[int, bytes]](), 2
    while found := _MARKER.search(data, end):  # Decoders skip stray bytes too.
        if (code := found[1][0]) == _SCAN:
            return b"".join([*essential, data[found.start() :]]), others
        end = found.start(2) + max(int.from_bytes(found[2]), 2)
        whole = data[found.start() : end]
        if code < 0xE0 or _OF_THE_COLOURS.match(whole):
            essential.append(whole)
        elif code < 0xF0 or code == _COMMENT:
            others.append((code, whole[4:]))
    raise ValueError("it is truncated")


def _shared_metadata(segments: list[tuple[int, bytes]], lost: list[str]) -> dict[str, Any]:
    """What other formats can keep too, under Pillow's keys."""
    exifs, packets, pieces = (
        [content.removeprefix(start) for _, content in segments if content.startswith(start)]
        for start in (_EXIF, _XMP, _PROFILE)
    )
    info: dict[str, Any] = {"exif": b"".join(x[1:] for x in exifs), "xmp": b"".join(packets[-1:])}
    if dpi := exif.resolution(info["exif"]):
        info["dpi"] = dpi
    # Each piece starts with its number, and how many there are.
    if all(piece[1:2] and piece[1] == len(pieces) for piece in pieces):
        info["icc_profile"] = b"".join(piece[2:] for piece in sorted(pieces))
    else:
        lost.append(damaged("colour profile"))
    return info


def read(file: BinaryIO) -> list[Page]:
    data, others = _split(file.read())
    image, segments, lost = pillow.load(io.BytesIO(data), "JPEG"), [], list[str]()
    image.info = _shared_metadata(others, lost) | image.info
    own: dict[str, Any] = {}
    for code, content in others:
        if content.startswith(_PHOTOSHOP):
            content = _PHOTOSHOP + clean_photoshop(content.removeprefix(_PHOTOSHOP), lost)
        if code != _COMMENT and content.startswith(_HANDLED):
            continue
        if code == _COMMENT and history.is_history(content):
            own["history"] = history.lines_in(content)
        elif content.startswith(_PICTURES) or b"\xff\xd8\xff" in content:
            lost.append("the embedded previews or extra pictures")
        else:
            segments.append((code, content))
    samples = pillow.plain_samples(image)
    page = pillow.as_page(samples, image.info | {"coding": coding_in(image)}, lost)
    page.metadata.update(own | ({"jpeg": segments} if segments else {}))
    return [page]


def write(file: BinaryIO, pages: Sequence[Page]) -> None:
    segments = pages[0].metadata.get("jpeg", [])
    if lines := pages[0].metadata.get("history"):  # First, as most readers show the last comment.
        segments = [(_COMMENT, history.as_text(lines)[-_LONGEST_SEGMENT:]), *segments]
    extra = b"".join(struct.pack(">BBH", 0xFF, code, len(x) + 2) + x for code, x in segments)
    pillow.write(file, pages, "JPEG", quality=95, subsampling=0, extra=extra)
