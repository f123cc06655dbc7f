"""The formats: how each is recognised, and what it can hold."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

from . import npy, pillow, png, tiff_reading, tiff_writing
from .page import Page


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # A pattern for the file's first bytes.
    read: Callable[[BinaryIO], list[Page]]
    write: Callable[[BinaryIO, list[Page]], None]
    bits: int | None = None  # The deepest that it stores. None is any dtype, channels and pages.
    has_alpha: bool = True
    longest_side: int = 2**31 - 1


def _through_pillow(
    name: str, suffixes: str, signature: bytes, has_alpha: bool, side: int
) -> Format:
    read, write = partial(pillow.read, kind=name), partial(pillow.write, kind=name)
    return Format(name, tuple(suffixes.split()), signature, read, write, 8, has_alpha, side)


FORMATS = (
    Format("PNG", (".png",), rb"\x89PNG", png.read, png.write, bits=16, longest_side=1_000_000),
    Format("TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", tiff_reading.read, tiff_writing.write),
    Format("NumPy", (".npy",), rb"\x93NUMPY", npy.read, npy.write),
    _through_pillow("JPEG", ".jpg .jpeg .jpe .jfif", rb"\xff\xd8\xff", False, 65500),
    _through_pillow("WebP", ".webp", rb"RIFF....WEBP", True, 16383),
    _through_pillow("BMP", ".bmp", rb"BM", False, 2**31 - 1),
)
BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}


def format_of_content(head: bytes) -> Format:
    for kind in FORMATS:
        if re.match(kind.signature, head, re.DOTALL):
            return kind
    raise ValueError(
        "it is not a PNG, JPEG, TIFF, WebP, BMP or .npy file" if head else "it is empty"
    )


def format_of_name(path: Path) -> Format:
    if path.suffix.lower() not in BY_SUFFIX:
        raise ValueError(f"cannot write {path}: its name must end in one of {', '.join(BY_SUFFIX)}")
    return BY_SUFFIX[path.suffix.lower()]
