"""EXIF as the bytes that describe a photograph, without what describes one file's layout."""

import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, BinaryIO

from PIL import Image, TiffImagePlugin
from PIL.ExifTags import IFD, Base

from .flaws import damaged, dropping_if_damaged, split_usable
from .history import is_history

# A TIFF's first directory also holds its layout, so only these are carried over from it.
_NAMES = "ImageDescription", "Make", "Model", "Software", "DateTime", "Artist", "Copyright"
_DESCRIPTIVE = [Base[name] for name in _NAMES]
_DIRECTORIES = (IFD.Exif, IFD.GPSInfo)
_WHOLE_NUMBERS = {1: "B", 3: "H", 4: "I", 6: "b", 8: "h", 9: "i"}  # By the code of their type.

Entries = dict[int, Any]  # A directory's value is more entries.


@contextmanager
def _leniently(lost: list[str]) -> Iterator[None]:
    """Pillow raises for some damage, and skips the rest with a warning."""
    with (
        dropping_if_damaged("parts of the EXIF", lost),
        warnings.catch_warnings(record=True) as skipped,
    ):
        warnings.simplefilter("always")
        yield
        lost += [damaged("parts of the EXIF")] * any(x.category is UserWarning for x in skipped)


def _parse(data: bytes) -> Image.Exif:
    exif = Image.Exif()
    exif.load(data)
    return exif


def _as_stored(value: Any) -> Any:
    """Pillow reads text as Latin-1 but writes it as ASCII, so give it back the bytes."""
    return value.encode("latin-1", "replace") if isinstance(value, str) else value


def resolution(data: bytes) -> tuple[float, float] | None:
    """In dots an inch. The EXIF keeps its own entry, so nothing is lost if that is unreadable."""
    with _leniently([]):
        exif = _parse(data)
        dpi = float(exif[Base.XResolution]) * (2.54 if exif[Base.ResolutionUnit] == 3 else 1)
        return dpi, dpi
    return None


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
    if body[:2] not in (b"II", b"MM"):
        raise ValueError("it is not EXIF")
    order, orientation = "<" if body[:2] == b"II" else ">", None
    try:
        (start,) = struct.unpack_from(f"{order}I", body, 4)
        (count,) = struct.unpack_from(f"{order}H", body, start)
        for entry in range(start + 2, start + 2 + 12 * count, 12):
            tag, kind = struct.unpack_from(f"{order}HH", body, entry)
            if tag == Base.Orientation:
                if kind in _WHOLE_NUMBERS:
                    (orientation,) = struct.unpack_from(
                        order + _WHOLE_NUMBERS[kind], body, entry + 8
                    )
                struct.pack_into(f"{order}HIHH", body, entry + 2, 3, 1, 1, 0)
    except struct.error:  # Damaged EXIF does the pixels no harm.
        pass
    return orientation, b"Exif\0\0" + body


def _encoded(entries: Entries, tag: int, order: str = "<", start: int = 0) -> bytes:
    prefix = b"II" if order == "<" else b"MM"
    directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=prefix, group=tag)
    directory.update(entries)
    return directory.tobytes(start)


def _directory(exif: Image.Exif, tag: int, lost: list[str]) -> Entries:
    """What can be written again, without the offset into the old file that it may have."""
    if not (found := exif.get_ifd(tag)) and tag == IFD.Exif:  # Cameras do leave GPS empty.
        raise ValueError("it leads nowhere")
    entries = [(key, _as_stored(one)) for key, one in found.items() if key != IFD.Interop]
    kept, refused = split_usable(entries, lambda some: _encoded(dict(some), tag))
    lost += [damaged("parts of the EXIF")] * bool(refused)
    return dict(kept)


def _portable(load: Callable[[Image.Exif], object], lost: list[str]) -> Entries:
    """The texts and directories that can go between a TIFF and a photograph's EXIF."""
    source, entries = Image.Exif(), Entries()
    with _leniently(lost):
        load(source)
    for tag in (tag for tag in (*_DESCRIPTIVE, *_DIRECTORIES) if tag in source):
        with _leniently(lost):
            if tag in _DESCRIPTIVE:
                value = source[tag]
                entries[int(tag)] = value if isinstance(value, bytes) else _as_stored(str(value))
            elif directory := _directory(source, tag, lost):
                entries[int(tag)] = directory
    return entries


def from_tiff(file: BinaryIO, lost: list[str]) -> bytes | None:
    file.seek(0)
    entries = _portable(lambda exif: exif.load_from_fp(file), lost)
    if entries.get(Base.ImageDescription, b"").startswith((b"ImageJ=", b"{", b"<")):
        del entries[Base.ImageDescription]  # It describes a stack, and is no caption.
    if is_history(entries.get(Base.Software, b"")):
        del entries[Base.Software]
    with _leniently(lost):
        (exif := Image.Exif()).update(entries)
        return exif.tobytes() if entries else None
    return None


def for_tiff(data: bytes, lost: list[str]) -> Entries:
    return _portable(lambda exif: exif.load(data), lost)


def tiff_tags(entries: Entries) -> list[tuple[Any, ...]]:
    """Tags for tifffile. It refuses EXIF's directories, so each gets a stand-in one code lower."""
    return [
        (tag - 1, "I", 1, 0) if tag in _DIRECTORIES else (tag, "s", 0, value)
        for tag, value in entries.items()
    ]


def append_directories(
    file: BinaryIO, entries: Entries, stand_ins: dict[int, int], order: str
) -> None:
    """Add EXIF's directories to a TIFF of this byte order. `stand_ins` maps tags to offsets."""
    for tag in (tag for tag in _DIRECTORIES if tag in entries and tag - 1 in stand_ins):
        file.write(b"\0" * (file.seek(0, 2) % 2))
        start = file.tell()
        with warnings.catch_warnings(action="ignore"):
            file.write(_encoded(entries[tag], tag, order, start))
        file.seek(stand_ins[tag - 1])
        file.write(struct.pack(f"{order}HHII", tag, 4, 1, start))
