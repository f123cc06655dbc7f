"""EXIF as the bytes that describe a photograph, without what describes one file's layout."""

import re
import struct
from contextlib import suppress
from typing import Any, BinaryIO

from PIL import Image, TiffImagePlugin
from PIL.ExifTags import IFD, Base

from .history import is_history

# A TIFF's first directory also holds its layout, so only these are carried over from it.
_NAMES = "ImageDescription", "Make", "Model", "Software", "DateTime", "Artist", "Copyright"
_DESCRIPTIVE = [Base[name] for name in _NAMES]
_DIRECTORIES = (IFD.Exif, IFD.GPSInfo)


def _parse(data: bytes) -> Image.Exif:
    exif = Image.Exif()
    exif.load(data)
    return exif


def _as_stored(value: Any) -> Any:
    """Pillow reads text as Latin-1 but writes it as ASCII, so give it back the bytes."""
    return value.encode("latin-1", "replace") if isinstance(value, str) else value


def without_pictures(data: bytes) -> bytes:
    """Unlink the thumbnail, and blank it and any preview in a maker note. No offset changes."""
    body = bytearray(data.removeprefix(b"Exif\0\0"))
    order = "<" if body[:2] == b"II" else ">"
    with suppress(struct.error):
        (start,) = struct.unpack_from(f"{order}I", body, 4)
        link = start + 2 + 12 * struct.unpack_from(f"{order}H", body, start)[0]
        if thumbnail := struct.unpack_from(f"{order}I", body, link)[0]:
            struct.pack_into(f"{order}I", body, link, 0)
            entries = range(struct.unpack_from(f"{order}H", body, thumbnail)[0])
            starts = (thumbnail + 2 + 12 * n for n in entries)
            found = dict(struct.unpack_from(f"{order}H6xI", body, start) for start in starts)
            for offset, length in ((513, 514), (273, 279)):  # As a JPEG, or as plain pixels.
                place = slice(found.get(offset, 0), found.get(offset, 0) + found.get(length, 0))
                body[place] = bytes(len(body[place]))
    return re.sub(rb"(?s)\xff\xd8\xff.*?\xff\xd9", lambda found: bytes(len(found[0])), bytes(body))


def take_orientation(data: bytes) -> tuple[Any, bytes]:
    """The orientation, and the same EXIF marked upright. Patching in place keeps maker notes."""
    body = bytearray(data.removeprefix(b"Exif\0\0"))
    order, orientation = "<" if body[:2] == b"II" else ">", None
    try:
        (start,) = struct.unpack_from(f"{order}I", body, 4)
        (count,) = struct.unpack_from(f"{order}H", body, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            tag, kind = struct.unpack_from(f"{order}HH", body, entry)
            if tag == Base.Orientation:
                layout = order + ("H" if kind == 3 else "I")
                (orientation,) = struct.unpack_from(layout, body, entry + 8)
                struct.pack_into(layout, body, entry + 8, 1)
    except struct.error:  # Damaged EXIF does the pixels no harm.
        pass
    return orientation, b"Exif\0\0" + body


def _directory(exif: Image.Exif, tag: int) -> dict[int, Any]:
    """Without the offset into the old file that it may have."""
    return {key: _as_stored(one) for key, one in exif.get_ifd(tag).items() if key != IFD.Interop}


def from_tiff(file: BinaryIO) -> bytes | None:
    source, exif = Image.Exif(), Image.Exif()
    file.seek(0)
    source.load_from_fp(file)
    exif.update({tag: _as_stored(source[tag]) for tag in _DESCRIPTIVE if tag in source})
    if exif.get(Base.ImageDescription, b"").startswith((b"ImageJ=", b"{", b"<")):
        del exif[Base.ImageDescription]  # It describes a stack, and is no caption.
    if is_history(exif.get(Base.Software, b"")):
        del exif[Base.Software]
    exif.update({tag: _directory(source, tag) for tag in _DIRECTORIES if tag in source})
    return exif.tobytes() if len(exif) else None


def tiff_tags(data: bytes) -> list[tuple[Any, ...]]:
    """Tags for tifffile. It refuses EXIF's directories, so each gets a stand-in one code lower."""
    exif = _parse(data)
    texts = [(int(tag), "s", 0, _as_stored(str(exif[tag]))) for tag in _DESCRIPTIVE if tag in exif]
    return texts + [(tag - 1, "I", 1, 0) for tag in _DIRECTORIES if exif.get_ifd(tag)]


def append_directories(file: BinaryIO, data: bytes, stand_ins: dict[int, int], order: str) -> None:
    """Add EXIF's directories to a TIFF of this byte order. `stand_ins` maps tags to offsets."""
    exif = _parse(data)
    for tag in (tag for tag in _DIRECTORIES if tag - 1 in stand_ins):
        prefix = b"II" if order == "<" else b"MM"
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=prefix, group=tag)
        directory.update(_directory(exif, tag))
        file.write(b"\0" * (file.seek(0, 2) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(stand_ins[tag - 1])
        file.write(struct.pack(f"{order}HHII", tag, 4, 1, start))
