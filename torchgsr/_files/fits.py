"""FITS, through astropy. Each plane of each image is a page, and every header and table is kept."""

import io
import math
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from .._inputs.limits import check_size
from .extras import require
from .page import Metadata, Page

# Extensions that are about the picture, and must not be filtered as one.
_COMPANIONS = (
    "DQ",
    "MASK",
    "ERR",
    "VAR",
    "VARIANCE",
    "IVAR",
    "WHT",
    "WEIGHT",
    "UNCERT",
    "CON",
    "CTX",
    "FLAGS",
)
_OUTDATED = "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"


def read(file: BinaryIO) -> list[Page]:
    fits, pages, units = require("astropy.io.fits", "fits"), list[Page](), list[Any]()
    data = file.read()
    with fits.open(io.BytesIO(data)) as opened:
        for number, unit in enumerate(opened):
            shape = list(unit.shape) if unit.is_image else []
            if len(shape) < 2 or unit.name in _COMPANIONS:
                place = opened.fileinfo(number)
                units.append(data[place["hdrLoc"] : place["datLoc"] + place["datSpan"]])
                continue
            check_size(shape[-2], shape[-1], 1, math.prod(shape[:-2]))
            values = unit.data.astype(unit.data.dtype.newbyteorder("="))
            blank = unit.header.get("BLANK") if values.dtype.kind == "i" else None
            no_data = math.nan if blank is None else float(blank)
            pages += [
                Page(plane, metadata=Metadata(no_data=no_data))
                for plane in values.reshape(-1, *shape[-2:])
            ]
            units.append((unit.header.tostring(), tuple(shape)))
    if not pages:
        raise ValueError("it holds no image, only tables or spectra")
    axes = [[("Z", math.prod(unit[1][:-2]))] for unit in units if isinstance(unit, tuple)]
    pages[0].metadata.update(fits=units, axes=axes)
    return pages


def write(file: BinaryIO, pages: Sequence[Page]) -> None:
    fits = require("astropy.io.fits", "fits")
    units, planes = (
        pages[0].metadata.get("fits"),
        [np.moveaxis(np.atleast_3d(page.pixels), 2, 0) for page in pages],
    )
    if units is None:
        values = np.stack(planes)
        values = values.reshape([n for n in values.shape[:2] if n > 1] + list(values.shape[2:]))
        fits.PrimaryHDU(
            values.astype({"?": "u1", "e": "f4"}.get(values.dtype.char, values.dtype))
        ).writeto(buffer := io.BytesIO())
        file.write(buffer.getvalue())
        return
    for number, unit in enumerate(units):
        if isinstance(unit, bytes):
            file.write(unit)
            continue
        header, count = fits.Header.fromstring(unit[0]), math.prod(unit[1][:-2])
        values, planes = np.stack(planes[:count]), planes[count:]
        for key in _OUTDATED + ("BLANK",) * (values.dtype.kind == "f"):
            header.remove(key, ignore_missing=True)
        values = values.reshape(*unit[1][:-2], *values.shape[2:])
        own = (fits.ImageHDU if number else fits.PrimaryHDU)(values, header)
        if not number and len(units) > 1:
            own.header.set("EXTEND", True, after=f"NAXIS{values.ndim}")
        before = [fits.PrimaryHDU()] * bool(number)  # An extension cannot be written alone.
        fits.HDUList([*before, own]).writeto(buffer := io.BytesIO(), output_verify="ignore")
        file.write(buffer.getvalue()[2880 * len(before) :])
