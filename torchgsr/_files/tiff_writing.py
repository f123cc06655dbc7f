"""Writing TIFF through tifffile, with deflate."""

from typing import Any, BinaryIO

import numpy as np
import tifffile

from . import exif
from .page import Page

_CLASSIC_LIMIT = 2**32 - 2**27  # Bytes. Past it, offsets need BigTIFF.


def write(file: BinaryIO, pages: list[Page]) -> None:
    is_big = (
        sum(page.pixels.nbytes * (1 + (page.alpha is not None)) for page in pages) > _CLASSIC_LIMIT
    )
    photograph = None if is_big else pages[0].metadata.get("exif")
    with tifffile.TiffWriter(file, bigtiff=is_big, byteorder="<", ome=False) as tiff:
        for number, page in enumerate(pages):
            tags = exif.tiff_tags(photograph) if photograph and number == 0 else []
            tiff.write(
                **_arguments(page),
                extratags=tags,
                compression="zlib",
                metadata=None,
                software=False,
            )
    if photograph:
        file.seek(0)
        with tifffile.TiffFile(file, name="image.tif") as written:
            offsets = {tag.code: tag.offset for tag in written.pages.first.tags}
        exif.append_directories(file, photograph, offsets)


def _arguments(page: Page) -> dict[str, Any]:
    layout, samples = page.metadata.get("tiff", {}), page.samples()
    is_rgb = page.channels >= 3 and layout.get("is_colour", page.channels == 3)
    extra = ["unspecified"] * (page.channels - (3 if is_rgb else 1))
    if page.alpha is not None:
        extra.append("assocalpha" if layout.get("is_premultiplied") else "unassalpha")
    planes = None if samples.ndim == 2 else "separate" if layout.get("is_planar") else "contig"
    return {
        "data": np.moveaxis(samples, -1, 0) if planes == "separate" else samples,
        "photometric": "rgb" if is_rgb else "minisblack",
        "planarconfig": planes,
        "extrasamples": extra or None,
        "resolution": layout.get("resolution", page.metadata.get("dpi")),
        "resolutionunit": layout.get("unit", "inch" if "dpi" in page.metadata else None),
        "iccprofile": page.metadata.get("icc_profile"),
        "description": layout.get("description", "").encode() or None,
    }
