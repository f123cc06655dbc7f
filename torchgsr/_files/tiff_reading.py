"""Reading TIFF through tifffile: every page, at its own depth."""

import struct
from contextlib import suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image
from tifffile import EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from .._inputs.limits import check_size
from . import exif
from .page import Metadata, Page, convert_depth
from .pillow import cmyk_to_rgb

_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_CONVERTED = PHOTOMETRIC.PALETTE, PHOTOMETRIC.SEPARATED


def read(file: BinaryIO) -> list[Page]:
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        stored = _full_size_pages(tiff)
        # ImageJ gives a large stack one directory, and counts its pages in the description.
        is_packed = len(stored) == 1 and (tiff.imagej_metadata or {}).get("images", 1) > 1
        if is_packed:
            first = stored[0]
            check_size(*_size(first), pages=tiff.imagej_metadata["images"])  # type: ignore[index]
            if tiff.series[0].size == first.size:
                raise ValueError("it ends before its last page")
            stack = tiff.series[0].asarray().reshape(-1, *first.shape)
            pages = [_as_page(first, samples) for samples in stack]
        else:
            pages = [_as_page(page, page.asarray()) for page in stored]
    with suppress(Exception):  # Damaged EXIF does the pixels no harm.
        if data := exif.from_tiff(file):
            pages[0].metadata["exif"] = data
    return pages


def _size(page: Any) -> tuple[int, int, int]:
    return page.imagelength, page.imagewidth, page.samplesperpixel


def _full_size_pages(tiff: Any) -> list[Any]:
    """The pages that are not thumbnails, once their headers show them whole and within limits."""
    pages = [page.aspage() for page in tiff.pages]
    pages = [page for page in pages if not page.is_reduced] or pages
    values = 0
    for page in pages:
        check_size(*_size(page))
        check_size(1, 1, 1, pages=(values := values + page.size))
        if page.imagedepth > 1:
            raise ValueError("its pages are volumes; save it with one slice a page")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > tiff.filehandle.size:
            raise ValueError("it is truncated")
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    (following,) = struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))
    if not pages or following >= tiff.filehandle.size:
        raise ValueError("it is truncated")
    return pages


def _as_page(stored: Any, samples: NDArray[Any]) -> Page:
    if stored.planarconfig == PLANARCONFIG.SEPARATE and samples.ndim == 3:
        samples = np.moveaxis(samples, 0, -1)
    page = Page(samples, metadata=_metadata(stored))
    if set(stored.extrasamples[-1:]) & {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA}:
        page = page.split_alpha()
    page = replace(page, pixels=_grey_or_rgb(stored, page.pixels))
    if page.alpha is not None:
        page = replace(page, alpha=convert_depth(page.alpha, page.pixels.dtype))
    return page.upright(stored.tags.valueof("Orientation"))


def _grey_or_rgb(stored: Any, pixels: NDArray[Any]) -> NDArray[Any]:
    if stored.photometric == PHOTOMETRIC.PALETTE:
        palette = stored.colormap.T
        palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
        is_grey = (palette == palette[:, :1]).all()
        return (palette[:, 0] if is_grey else palette).take(pixels.astype(np.intp), axis=0)
    if stored.photometric == PHOTOMETRIC.SEPARATED and pixels.shape[2:] == (4,):
        return _from_inks(pixels, stored.iccprofile)
    if stored.photometric == PHOTOMETRIC.YCBCR and stored.compression not in (6, 7):
        # The JPEG codec converts to RGB by itself.
        return np.asarray(
            Image.frombytes("YCbCr", pixels.shape[1::-1], pixels.tobytes()).convert("RGB")
        )
    if pixels.dtype == bool or stored.bitspersample < 8:
        pixels = pixels.astype(np.uint8) * (255 // (2**stored.bitspersample - 1))
    if stored.photometric == PHOTOMETRIC.MINISWHITE and pixels.dtype.kind == "u":
        return ~pixels if pixels.itemsize == 1 else 2**stored.bitspersample - 1 - pixels
    return pixels


def _from_inks(inks: NDArray[Any], profile: bytes | None) -> NDArray[Any]:
    if inks.dtype == np.uint8:
        image = Image.frombytes("CMYK", inks.shape[1::-1], inks.tobytes())
        return np.asarray(cmyk_to_rgb(image, profile))
    light = 1 - convert_depth(inks, np.float32)
    return convert_depth(light[..., :3] * light[..., 3:], inks.dtype)


def _metadata(stored: Any) -> Metadata:
    """`tiff` holds what only another TIFF can keep."""
    resolution, unit = tuple(map(float, stored.resolution)), int(stored.resolutionunit)
    layout = {
        "is_colour": stored.photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE),
        "is_planar": stored.planarconfig == PLANARCONFIG.SEPARATE,
        "is_premultiplied": EXTRASAMPLE.ASSOCALPHA in stored.extrasamples,
    }
    metadata: Metadata = {"tiff": layout}
    if min(resolution) > 0 and unit in _UNITS_PER_INCH:
        metadata["dpi"] = tuple(value * _UNITS_PER_INCH[RESUNIT(unit)] for value in resolution)
    if min(resolution) > 0:
        layout |= {"resolution": resolution, "unit": unit}
    if stored.iccprofile and stored.photometric != PHOTOMETRIC.SEPARATED:
        metadata["icc_profile"] = stored.iccprofile
    is_turned = stored.tags.valueof("Orientation", 1) > 4
    if is_turned and "resolution" in layout:
        layout["resolution"] = resolution[::-1]
    # ImageJ, OME and tifffile describe the stack's axes here, which holds only for the same shape.
    if stored.description and not is_turned and stored.photometric not in _CONVERTED:
        layout["description"] = stored.description
    return metadata
