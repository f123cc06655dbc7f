"""PNG. Pillow cannot keep 16-bit colour, so libpng does those pixels."""

import struct
import zlib
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL.PngImagePlugin import putchunk

from . import pillow
from .page import Page

_BIT_DEPTH_AT = 24
_HEADER_LENGTH = 33  # The signature and the IHDR chunk.
_INCH = 0.0254


def read(file: BinaryIO) -> list[Page]:
    image = pillow.load(file, "PNG")
    file.seek(_BIT_DEPTH_AT)
    is_deep = file.read(1)[0] == 16
    file.seek(0)
    samples = imagecodecs.png_decode(file.read()) if is_deep else pillow.plain_samples(image)
    return [pillow.as_page(samples, image)]


def write(file: BinaryIO, pages: list[Page]) -> None:
    metadata = pages[0].metadata
    data = imagecodecs.png_encode(np.ascontiguousarray(pages[0].samples()), level=3)
    file.write(data[:_HEADER_LENGTH])
    if "icc_profile" in metadata:
        putchunk(file, b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata["icc_profile"]))
    if "dpi" in metadata:
        per_metre = (min(round(dpi / _INCH), 2**31 - 1) for dpi in metadata["dpi"])
        putchunk(file, b"pHYs", struct.pack(">IIB", *per_metre, 1))
    if "exif" in metadata:
        putchunk(file, b"eXIf", metadata["exif"].removeprefix(b"Exif\0\0"))
    file.write(data[_HEADER_LENGTH:])
