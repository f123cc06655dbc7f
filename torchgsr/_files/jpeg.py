"""JPEG, through Pillow, with the segments that it does not know carried along."""

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import BinaryIO

from .._inputs.jpeg import coding_in
from .._inputs.warning import warn
from . import history, pillow
from .embedded import clean_photoshop
from .page import Page

# What is under other keys, or says how the old file was coded.
_HANDLED = b"JFIF\0", b"Exif\0", b"http://ns.adobe.com/xap/", b"ICC_PROFILE\0", b"Adobe"
_PICTURES = b"JFXX\0", b"MPF\0", b"http://ns.adobe.com/xmp/extension", b"FPXR", b"JP"
_PHOTOSHOP = b"Photoshop 3.0\0"
_LONGEST_SEGMENT = 65500
_COMMENT = 0xFE


def read(file: BinaryIO) -> list[Page]:
    image = pillow.load(file, "JPEG")
    page = pillow.as_page(pillow.plain_samples(image), image.info | {"coding": coding_in(image)})
    segments, lost = [], set()
    for name, content in image.applist:  # type: ignore[attr-defined]
        if content.startswith(_PHOTOSHOP):
            content = _PHOTOSHOP + clean_photoshop(content.removeprefix(_PHOTOSHOP))
        if content.startswith(_HANDLED):
            continue
        if name == "COM" and history.is_history(content):
            page.metadata["history"] = history.lines_in(content)
        elif content.startswith(_PICTURES) or b"\xff\xd8\xff" in content:
            lost.add("the embedded previews or extra pictures")
        else:
            segments.append((_COMMENT if name == "COM" else 0xE0 + int(name[3:]), content))
    page.metadata.update({"lost": list(lost)} | ({"jpeg": segments} if segments else {}))
    return [page]


def write(file: BinaryIO, pages: Sequence[Page]) -> None:
    segments = pages[0].metadata.get("jpeg", [])
    if lines := pages[0].metadata.get("history"):  # First, as most readers show the last comment.
        segments = [(_COMMENT, history.as_text(lines)[-_LONGEST_SEGMENT:]), *segments]
    extra = b"".join(struct.pack(">BBH", 0xFF, code, len(x) + 2) + x for code, x in segments)
    page = pages[0]
    for key in ("exif", "xmp"):
        if len(page.metadata.get(key, b"")) > _LONGEST_SEGMENT:
            warn(f"the {key.upper()} is too long for JPEG, and is dropped")
            page = replace(page, metadata={k: v for k, v in page.metadata.items() if k != key})
    pillow.write(file, [page], "JPEG", quality=95, subsampling=0, extra=extra)
