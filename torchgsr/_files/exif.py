"""EXIF as the bytes that describe a photograph, without what describes one file's layout."""

import struct
from typing import Any, BinaryIO

from PIL import Image, TiffImagePlugin
from PIL.ExifTags import IFD, Base

# A TIFF's first directory also holds its layout, so only these are carried over from it.
_DESCRIPTIVE = (Base.Make, Base.Model, Base.Software, Base.DateTime, Base.Artist, Base.Copyright)
_DIRECTORIES = (IFD.Exif, IFD.GPSInfo)


def _parse(data: bytes) -> Image.Exif:
    exif = Image.Exif()
    exif.load(data)
    return exif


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


def from_tiff(file: BinaryIO) -> bytes | None:
    source, exif = Image.Exif(), Image.Exif()
    file.seek(0)
    source.load_from_fp(file)
    exif.update({tag: source[tag] for tag in _DESCRIPTIVE if tag in source})
    exif.update({tag: dict(source.get_ifd(tag)) for tag in _DIRECTORIES if tag in source})
    if IFD.Exif in exif:
        exif[IFD.Exif].pop(IFD.Interop, None)  # An offset into the old file.
    return exif.tobytes() if len(exif) else None


def tiff_tags(data: bytes) -> list[tuple[Any, ...]]:
    """Tags for tifffile. It refuses EXIF's directories, so each gets a stand-in one code lower."""
    exif = _parse(data)
    texts = [(int(tag), "s", 0, str(exif[tag]).encode()) for tag in _DESCRIPTIVE if tag in exif]
    return texts + [(tag - 1, "I", 1, 0) for tag in _DIRECTORIES if exif.get_ifd(tag)]


def append_directories(file: BinaryIO, data: bytes, stand_ins: dict[int, int]) -> None:
    """Add EXIF's directories to a little-endian TIFF. `stand_ins` maps tag codes to offsets."""
    exif = _parse(data)
    for tag in (tag for tag in _DIRECTORIES if tag - 1 in stand_ins):
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=tag)
        directory.update({k: v for k, v in exif.get_ifd(tag).items() if k != IFD.Interop})
        file.write(b"\0" * (file.seek(0, 2) % 2))
        start = file.tell()
        file.write(directory.tobytes(start))
        file.seek(stand_ins[tag - 1])
        file.write(struct.pack("<HHII", tag, 4, 1, start))
