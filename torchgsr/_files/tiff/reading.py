"""Reading TIFF: every page, at its own depth, and only when it is asked for."""

import struct
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import TiffImagePlugin
from tifffile import DATATYPE, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, RESUNIT

from ..._inputs.limits import check_size
from ..._inputs.warning import warn
from .. import exif
from ..embedded import xmp_orientation
from ..flaws import dropping_if_damaged
from ..page import LazyPages, Metadata, Page, convert_depth
from ..unsupported import RAW
from .colour import grey_or_rgb, is_converted
from .stacks import claimed_planes, describe, for_a_new_file
from .tags import DESCRIPTION, PROFILE, XMP, bytes_of, read_tags

_UNITS_PER_INCH = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}
_PADDING = 4  # Writers may align what follows a plane to this many bytes.
_FAX = 2, 3, 4
_DNG_VERSION, _EXIF = 50706, 34665


def read(file: BinaryIO) -> LazyPages:
    file.seek(8)
    is_canon = file.read(2) == b"CR"
    file.seek(0)
    tiff: Any = tifffile.TiffFile(file, name="image.tif")
    every = _whole_pages(tiff)
    stored = [page for page in every if not (page.is_reduced or page.is_mask)] or every
    if is_canon or _DNG_VERSION in every[0].tags or (stored[0].is_reduced and stored[0].subifds):
        raise ValueError(RAW)
    planes = [(page, load) for page in stored for load in _planes(page, file, len(stored) == 1)]
    masks = {page.index - 1: page for page in every if page.is_mask and not page.is_reduced}
    whole_file, lost = describe(tiff, len(planes)), list[str]()
    # Without EXIF's directory, any damage is in the page's own tags, and is named with those.
    has_exif = _EXIF in every[0].tags
    if tiff.is_bigtiff:
        lost += ["the EXIF of a BigTIFF"] * has_exif
    elif data := exif.from_tiff(file, lost if has_exif else []):
        whole_file["exif"] = data
    has_previews = any(one.subifds or one.is_reduced for one in every) and not stored[0].is_reduced

    def page_at(number: int) -> Page:
        source, load = planes[number]
        is_repeat = number > 0 and planes[number - 1][0] is source
        page = _as_page(source, load(), _metadata(source, is_repeat))
        if source.index in masks and page.alpha is None:
            opaque = np.where(masks[source.index].asarray(), 255, 0).astype(np.uint8)
            page = replace(page, alpha=convert_depth(opaque, page.pixels.dtype))
        if number == 0:
            page.metadata.update(whole_file)
            page.metadata["lost"] += lost + ["the thumbnails or smaller copies"] * has_previews
        return page.upright(_orientation(source))

    return LazyPages(len(planes), page_at)


def _whole_pages(tiff: Any) -> list[Any]:
    """Once their headers show them whole and within the limits."""
    pages = [page.aspage() for page in tiff.pages]
    for page in pages:
        check_size(page.imagelength, page.imagewidth, page.samplesperpixel, page.imagedepth)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > tiff.filehandle.size:
            raise ValueError("it is truncated")
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    (following,) = struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))
    if not pages or following >= tiff.filehandle.size:
        raise ValueError("it is truncated")
    return pages


def _planes(stored: Any, file: BinaryIO, is_alone: bool) -> list[Callable[[], np.ndarray]]:
    """A loader for each plane. ImageJ, MetaMorph and tifffile give a whole stack one directory."""
    tiff = stored.parent
    if stored.imagedepth > 1:
        volume = np.moveaxis(stored.asarray(), stored.axes.index("Z"), 0)
        return [partial(volume.__getitem__, number) for number in range(len(volume))]
    count, start = claimed_planes(stored, is_alone), min(stored.dataoffsets[:1], default=0)
    if count != 1:
        # A plane that was saved from a stack often keeps the whole stack's description.
        end = stored.offset if stored.offset > start else tiff.filehandle.size
        is_single = 0 <= end - start - stored.nbytes < min(_PADDING, stored.nbytes)
        is_single |= not (stored.is_final or stored.is_stk)  # Only MetaMorph packs such a stack.
        if count is None or is_single:
            if count or not is_single:
                warn("the TIFF's description does not match its planes, so only one is read")
            count = 1
        elif not stored.is_final or start + count * stored.nbytes > tiff.filehandle.size:
            raise ValueError("it ends before its last page")
    if count == 1:
        return [partial(_fax if stored.compression in _FAX else _decoded, file, stored)]

    def load(number: int) -> np.ndarray:
        tiff.filehandle.seek(start + number * stored.nbytes)
        plane = tiff.filehandle.read_array(tiff.byteorder + stored.dtype.char, stored.size)
        return np.asarray(plane).reshape(stored.shape)

    return [partial(load, number) for number in range(count)]


def _decoded(file: BinaryIO, stored: Any) -> np.ndarray:
    try:
        return np.asarray(stored.asarray())
    except imagecodecs.DeflateError as error:
        # Some writers pad the last strip to a whole one. libtiff takes what it needs of that.
        if "INSUFFICIENT_SPACE" not in str(error) or not stored.imagelength % stored.rowsperstrip:
            raise
    file.seek(0)
    samples = imagecodecs.tiff_decode(file.read(), index=stored.index)
    return np.asarray(samples).reshape(stored.shape)


def _fax(file: BinaryIO, stored: Any) -> np.ndarray:
    """Through libtiff, which agrees with fax machines about runs of no length."""
    file.seek(0)
    image = TiffImagePlugin.TiffImageFile(file)
    image.seek(stored.index)
    if _orientation(stored) not in (None, 1):  # Pillow would turn it, and so would we.
        return np.asarray(stored.asarray())
    return np.asarray(image) ^ (stored.photometric == PHOTOMETRIC.MINISWHITE)


def _orientation(stored: Any) -> int | None:
    given = stored.tags.valueof("Orientation")
    if isinstance(given, int) and 1 <= given <= 8:
        return int(given)
    found = xmp_orientation(bytes_of(stored, stored.tags.get(XMP)))
    return found if found in range(1, 9) else None


def _as_page(stored: Any, samples: np.ndarray, metadata: Metadata) -> Page:
    if samples.dtype.kind not in "biuf":
        raise ValueError(
            f"it holds {samples.dtype} numbers; read it with tifffile, and call denoise"
        )
    if stored.planarconfig == PLANARCONFIG.SEPARATE and samples.ndim == 3:
        samples = np.moveaxis(samples, 0, -1)
    page = Page(samples, metadata=metadata)
    if set(stored.extrasamples[-1:]) & {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA}:
        page = page.split_alpha()
    page = replace(page, pixels=grey_or_rgb(stored, page.pixels))
    if page.alpha is not None:
        page = replace(page, alpha=convert_depth(page.alpha, page.pixels.dtype))
    metadata["tiff"]["shape"] = page.upright(_orientation(stored)).pixels.shape[:2]
    return page


def _metadata(stored: Any, is_repeat: bool) -> Metadata:
    """`tiff` holds what only another TIFF can keep."""
    converted, kind, bits = is_converted(stored), stored.photometric, stored.bitspersample
    metadata = read_tags(stored, converted)
    tags = metadata.pop("tags")
    is_turned = (_orientation(stored) or 1) > 4
    for number, (code, _, _, text) in enumerate(tags):
        if code == DESCRIPTION:
            # The axes that it may describe hold only for the same shape.
            has_axes = stored.is_ome or stored.is_imagej or stored.is_shaped
            is_stale = (is_turned or converted) and has_axes
            text = None if is_stale or is_repeat else for_a_new_file(text, stored.is_ome)
            if text is None and not is_repeat and not stored.is_shaped:
                metadata["lost"].append("the description of the stack")
            tags[number] = text and (code, int(DATATYPE.ASCII), len(text), text)
    layout = {
        "is_colour": converted or kind == PHOTOMETRIC.RGB,
        "is_planar": stored.planarconfig == PLANARCONFIG.SEPARATE,
        "is_premultiplied": EXTRASAMPLE.ASSOCALPHA in stored.extrasamples,
        "is_negative": kind == PHOTOMETRIC.MINISWHITE,
        "is_indexed": kind == PHOTOMETRIC.PALETTE and not converted,
        "byte_order": stored.parent.byteorder,
        "tags": [] if is_repeat else [tag for tag in tags if tag],
    }
    if isinstance(bits, int) and 8 < bits < 8 * stored.dtype.itemsize and stored.dtype.kind == "u":
        layout["bits"] = bits
    metadata["tiff"] = layout
    with dropping_if_damaged("resolution", metadata["lost"]):
        resolution = tuple(map(float, stored.resolution))
        if all(2**-32 < value < 2**32 for value in resolution):
            unit = RESUNIT(stored.resolutionunit)
            layout |= {"resolution": resolution[:: -1 if is_turned else 1], "unit": int(unit)}
            if unit in _UNITS_PER_INCH:
                metadata["dpi"] = tuple(value * _UNITS_PER_INCH[unit] for value in resolution)
    profile = bytes_of(stored, stored.tags.get(PROFILE))
    if profile and (not converted or kind in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.YCBCR)):
        metadata["icc_profile"] = profile
    return metadata
