"""TIFF's many kinds of pixel, as grey or RGB."""

from typing import Any

import numpy as np
from PIL import Image
from tifffile import PHOTOMETRIC

from ..page import convert_depth
from ..pillow import cmyk_to_rgb
from .tags import PROFILE, bytes_of

_PLAIN = PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB, PHOTOMETRIC.CFA
_JPEG = 6, 7, 33007, 34892  # These codecs convert YCbCr to RGB by themselves.
# From XYZ over D50's white to linear sRGB, by Bradford's adaptation (Lindbloom's tables).
_XYZ_TO_RGB = np.array(
    [
        [3.1338561, -1.6168667, -0.4906146],
        [-0.9787684, 1.9161415, 0.0334540],
        [0.0719453, -0.2289914, 1.4052427],
    ]
) * [0.96422, 1, 0.82521]


def is_converted(stored: Any) -> bool:
    """Whether the pixels will be other numbers than the file has."""
    if stored.photometric == PHOTOMETRIC.PALETTE:  # ImageJ's only says how to show its values.
        return not stored.parent.is_imagej
    return stored.photometric not in (*_PLAIN, PHOTOMETRIC.MASK)


def grey_or_rgb(stored: Any, pixels: np.ndarray) -> np.ndarray:
    kind = stored.photometric
    if not is_converted(stored) or (kind == PHOTOMETRIC.YCBCR and stored.compression in _JPEG):
        bits = stored.bitspersample
        if isinstance(bits, int) and bits < 8:
            pixels, bits = np.rint(pixels * (255 / (2**bits - 1))).astype(np.uint8), 8
        if kind == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
            return np.asarray(2**bits - 1 - pixels, pixels.dtype)
        return pixels
    if kind == PHOTOMETRIC.PALETTE:
        palette = stored.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        is_grey = (palette == palette[:, :1]).all()
        return np.asarray(palette[:, 0] if is_grey else palette).take(pixels.astype(np.intp), 0)
    if kind == PHOTOMETRIC.SEPARATED and pixels.shape[2:] == (4,):
        return _from_inks(pixels, bytes_of(stored, stored.tags.get(PROFILE)))
    if kind == PHOTOMETRIC.YCBCR and pixels.dtype == np.uint8 and pixels.shape[2:] == (3,):
        image = Image.frombytes("YCbCr", pixels.shape[1::-1], pixels.tobytes())
        return np.asarray(image.convert("RGB"))
    is_lab = kind in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
    if is_lab and pixels.dtype.kind == "u" and pixels.shape[2:] == (3,):
        return _from_lab(pixels, is_signed=kind == PHOTOMETRIC.CIELAB)
    name = getattr(kind, "name", kind)
    raise ValueError(f"its colours are {name}, as {pixels.dtype}; convert it to grey or RGB first")


def _from_inks(inks: np.ndarray, profile: bytes | None) -> np.ndarray:
    if inks.dtype == np.uint8:
        image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
        return np.asarray(cmyk_to_rgb(image, profile))
    light = 1 - convert_depth(inks, np.float32)
    return convert_depth(light[..., :3] * light[..., 3:], inks.dtype)


def _from_lab(lab: np.ndarray, is_signed: bool) -> np.ndarray:
    steps = 256 ** (lab.itemsize - 1)
    stored = lab[..., 1:]
    chroma = stored.astype(f"i{lab.itemsize}") / steps if is_signed else stored / steps - 128
    y = (100 * convert_depth(lab[..., 0], np.float32) + 16) / 116
    roots = np.dstack([y + chroma[..., 0] / 500, y, y - chroma[..., 1] / 200])
    xyz = np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841)
    linear = (xyz @ _XYZ_TO_RGB.T).clip(0, 1)
    rgb = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return convert_depth(rgb, lab.dtype)
