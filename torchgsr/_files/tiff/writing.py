"""Writing TIFF, with deflate, a page at a time."""

from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ..._inputs.warning import warn
from .. import exif, history
from ..flaws import warn_of
from ..page import Page
from .tags import COLOUR_MAP, DESCRIPTION, HISTORY, XMP

_CLASSIC_LIMIT = 2**32 - 2**27  # Bytes. Past it, offsets need BigTIFF.
_OF_THE_GRID = {DESCRIPTION, 33550, 33922, 34264, 50844}  # They hold only for the same size.
_LONG_TYPES = 16, 17  # Only BigTIFF has them.
_FRACTIONS = {5: "u4", 10: "i4"}  # The parts of each such type.


def write(file: BinaryIO, pages: Sequence[Page]) -> None:
    first = pages[0]
    layout = first.metadata.get("tiff", {})
    is_big = len(pages) * first.samples().nbytes > _CLASSIC_LIMIT
    is_big |= any(tag[1] in _LONG_TYPES for tag in layout.get("tags", []))
    photograph, order = first.metadata.get("exif"), layout.get("byte_order", "<")
    if photograph and is_big:
        warn("BigTIFF output loses the EXIF directories")
        photograph = None
    lost: list[str] = []
    photograph = exif.for_tiff(photograph, lost) if photograph else {}
    warn_of(lost)
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder=order, ome=False) as tiff:
        for number, page in enumerate(pages):
            tags = _carried_tags(page, order)
            if photograph and number == 0:
                own = {tag[0] for tag in tags} | ({DESCRIPTION} if layout else set())
                tags += [tag for tag in exif.tiff_tags(photograph) if tag[0] not in own]
            free = [code for code in HISTORY if all(code != tag[0] for tag in tags)]
            if free and number == 0 and "history" in page.metadata:
                tags.append((free[0], "s", 0, history.as_text(page.metadata["history"])))
            tiff.write(**_arguments(page, tags, order), metadata=None, software=False)
    if photograph:
        file.seek(0)
        with tifffile.TiffFile(file, name="image.tif") as written:
            offsets = {tag.code: tag.offset for tag in written.pages.first.tags}
        exif.append_directories(file, photograph, offsets, order)


def _carried_tags(page: Page, order: str) -> list[tuple[Any, ...]]:
    layout = page.metadata.get("tiff", {})
    tags = list(layout.get("tags", [])) if layout.get("byte_order") == order else []
    if "description" in layout:  # As a saved tensor may have it.
        tags.append((DESCRIPTION, 2, 0, layout["description"].encode()))
    if tuple(layout.get("shape", page.pixels.shape[:2])) != page.pixels.shape[:2]:
        if any(tag[0] in _OF_THE_GRID for tag in tags):
            warn("the image has another size now, so its description and place are dropped")
        tags = [tag for tag in tags if tag[0] not in _OF_THE_GRID]
    if xmp := page.metadata.get("xmp"):
        tags.append((XMP, 1, len(xmp), xmp))
    return [_with_fractions(tag, order) if tag[1] in _FRACTIONS else tag for tag in tags]


def _with_fractions(tag: tuple[Any, ...], order: str) -> tuple[Any, ...]:
    """Given bytes, tifffile would count each fraction twice."""
    return *tag[:3], np.frombuffer(tag[3], order + _FRACTIONS[tag[1]]).tolist()


def _stored_samples(page: Page, layout: dict[str, Any], bits: int | None) -> np.ndarray:
    pixels = page.pixels if bits is None else page.pixels.clip(max=2**bits - 1)
    if layout.get("is_negative") and pixels.dtype.kind == "u":
        pixels = 2 ** (bits or 8 * pixels.itemsize) - 1 - pixels
    return Page(pixels, page.alpha).samples()


def _arguments(page: Page, tags: list[tuple[Any, ...]], order: str) -> dict[str, Any]:
    layout = page.metadata.get("tiff", {})
    is_deep = page.pixels.dtype.kind == "u" and page.pixels.itemsize > 1
    bits = layout.get("bits") if is_deep else None
    samples = _stored_samples(page, layout, bits)
    is_rgb = page.channels >= 3 and layout.get("is_colour", page.channels == 3)
    extra = ["unspecified"] * (page.channels - (3 if is_rgb else 1))
    if page.alpha is not None:
        extra.append("assocalpha" if layout.get("is_premultiplied") else "unassalpha")
    planes = None if samples.ndim == 2 else "separate" if layout.get("is_planar") else "contig"
    photometric = "rgb" if is_rgb else "miniswhite" if layout.get("is_negative") else "minisblack"
    palette = None
    if layout.get("is_indexed") and samples.dtype == np.uint8 and samples.ndim == 2:
        maps = [tag[3] for tag in tags if tag[0] == COLOUR_MAP]
        tags = [tag for tag in tags if tag[0] != COLOUR_MAP]
        if maps and len(maps[0]) == 3 * 256 * 2:
            photometric = "palette"
            palette = np.frombuffer(maps[0], f"{order}u2").reshape(3, -1).astype("u2")
    return {
        "data": np.moveaxis(samples, -1, 0) if planes == "separate" else samples,
        "photometric": photometric,
        "colormap": palette,
        "bitspersample": bits,
        "compression": None if bits else "zlib",  # tifffile packs bits only without it.
        "planarconfig": planes,
        "extrasamples": extra or None,
        "resolution": layout.get("resolution", page.metadata.get("dpi")),
        "resolutionunit": layout.get("unit", "inch" if "dpi" in page.metadata else None),
        "iccprofile": page.metadata.get("icc_profile"),
        "extratags": tags,
    }
