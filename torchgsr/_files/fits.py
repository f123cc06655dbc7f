"""FITS, through astropy. Each plane of each picture is a page, and all else passes through."""

import gzip
import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from .._inputs.limits import check_size
from .._inputs.warning import warn
from .extras import require
from .fits_cards import BLOCK, mended
from .flaws import damaged, split_usable, warn_of
from .page import Metadata, Page

_CARD = 72  # The characters of text that one holds.
_PICTURE = re.compile(r"(|PRIMARY|SCI(ENCE)?|IMAGE|DATA|FLUX|INTENSITY|COMPRESSED_IMAGE)[ _.-]?\d*")
# Extensions that are about a picture: flags, errors, weights, distortion tables and the like.
_COMPANION = re.compile(
    r"DQ|MASK|MSK|FLAG|QUAL|BPM|BAD|ERR|VAR|STAT|UNC|SIG|RMS|NOISE|WHT|WEIGHT|WGT|D2IM|WCS|SIP"
    r"|CON|CTX|COV|EXP|TIME|SAMP|AREA|WAVE|PSF|SEG|NUM|COUNT"
)
_OUTDATED = re.compile(r"CHECKSUM|DATASUM|Z(HECKSUM|DATASUM)|(DATA|GOOD)(MIN|MAX|MEAN|MEDN|RMS)")
_PLACE = re.compile(r"(CRPIX|CRVAL|CDELT|CROTA|CTYPE|CD|PC|PV|LTV|LTM|A_|B_|AP_|BP_)(\d|ORDER).*")


def read(file: BinaryIO) -> list[Page]:
    fits, pages, units, axes = require("astropy.io.fits", "fits"), list[Page](), list[Any](), []
    data = file.read()
    with warnings.catch_warnings(action="ignore"):
        sound, lost_at = mended(data)
    with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(sound)) as opened:
        places = _places(opened, data)
        pictures = _find_pictures(opened)
        for number, unit in enumerate(opened):
            if number not in pictures:
                place = places[number]
                units.append(data[place].ljust(place.stop - place.start, b"\0"))
                continue
            own = _pages_of(unit)
            pages += own
            axes.append([("Z", len(own))])
            units.append((unit.header.tostring(), tuple(unit.shape)))
        passed = [x.name for n, x in enumerate(opened) if n not in pictures and _is_unknown(x)]
    if not pages:
        raise ValueError("it holds no image, only tables or spectra")
    if passed:
        warn(f"these extensions are passed on unfiltered: {', '.join(passed)}")
    # The other units pass through as they are, flaws and all.
    lost = [name for number in pictures for name in lost_at.get(places[number].start, [])]
    pages[0].metadata.update(fits=units, axes=axes, lost=lost)
    return pages


def _places(opened: Any, data: bytes) -> list[slice]:
    """Of each unit's bytes, once the file is known to hold them all."""
    infos = [opened.fileinfo(number) for number in range(len(opened))]
    places = [slice(info["hdrLoc"], info["datLoc"] + info["datSpan"]) for info in infos]
    last, rest = opened[-1], data[places[-1].stop :]
    # Some writers leave out the last padding.
    is_plain = type(last).__name__ != "CompImageHDU"
    end = infos[-1]["datLoc"] + last.size if is_plain else places[-1].stop - BLOCK + 1
    if len(data) < end or (rest and b"XTENSION".startswith(rest[:8])):
        raise ValueError("it is truncated")
    return places


def _is_image(unit: Any) -> bool:
    return bool(unit.is_image and len(unit.shape) > 1 and 0 not in unit.shape)


def _is_companion(unit: Any) -> bool:
    return bool(_COMPANION.search(f"{unit.name} {unit.header.get('HDUCLAS2', '')}".upper()))


def _is_unknown(unit: Any) -> bool:
    return _is_image(unit) and not _is_companion(unit)


def _find_pictures(opened: Any) -> list[int]:
    """Those named as pictures. With none, as in a mosaic of chips, all that are not companions."""
    images = [number for number, unit in enumerate(opened) if _is_image(unit)]
    others = [number for number in images if not _is_companion(opened[number])]
    named = [n for n in others if not n or _PICTURE.fullmatch(opened[n].name.upper())]
    return named or others or images[:1] * (images[:1] == [0])


def _pages_of(unit: Any) -> list[Page]:
    shape, header = unit.shape, unit.header
    check_size(shape[-2], shape[-1], 1, math.prod(shape[:-2]))
    blank, zero = header.get("BLANK"), header.get("BZERO", 0)
    values = unit.data.astype(unit.data.dtype.newbyteorder("="))
    has_blank = blank is not None and values.dtype.kind in "iu"
    origin = "top" if header.get("ROWORDER") == "TOP-DOWN" else "bottom"
    metadata = Metadata(no_data=float(blank + zero) if has_blank else math.nan, origin=origin)
    if shape[:-2] == (3,) and str(header.get("CTYPE3", "")).strip() in ("", "RGB"):
        return [Page(np.moveaxis(values, 0, 2), metadata=metadata)]
    return [Page(plane, metadata=dict(metadata)) for plane in values.reshape(-1, *shape[-2:])]


def write(file: BinaryIO, pages: Sequence[Page], packing: str = "") -> None:
    """`packing` is "gz" for the whole file, or "fz" for tiles, as `fpack` makes them."""
    first = pages[0]  # Now, as a lazy page is made anew each time that it is asked for.
    planes = [plane for page in pages for plane in np.moveaxis(np.atleast_3d(page.pixels), 2, 0)]
    units = first.metadata.get("fits")
    if units is None:
        counts = (count for count in (len(pages), first.channels) if count > 1)
        units = [("", (*counts, *planes[0].shape))]
    first_shape = next(unit[1] for unit in units if not isinstance(unit, bytes))
    if is_resized := planes[0].shape != tuple(first_shape[-2:]):
        warn(
            "the image has another size now, so its place on the sky and its other image "
            "extensions are dropped"
        )
    parts, lost = [], list[str]()
    for number, unit in enumerate(units):
        if isinstance(unit, bytes):
            parts += [unit] * (not (is_resized and unit.startswith(b"XTENSION= 'IMAGE")))
            continue
        count = math.prod(unit[1][:-2])
        values, planes = np.stack(planes[:count]), planes[count:]
        values = values.reshape(*unit[1][:-2], *values.shape[1:])
        encode = partial(
            _unit_bytes, number=number, count=len(units), packing=packing, is_resized=is_resized
        )
        with warnings.catch_warnings(action="ignore"):
            header = _header(unit[0], first.metadata.get("history", []))
            parts.append(_with_usable_cards(encode, values, header.cards, lost))
    warn_of(lost)
    data = b"".join(parts)
    file.write(gzip.compress(data, 3, mtime=0) if packing == "gz" else data)


def _header(text: str, history: list[str]) -> Any:
    """A header keeps its own HISTORY cards, so these lines are never read back out of it."""
    header = require("astropy.io.fits", "fits").Header.fromstring(text)
    for line in history:
        for card in textwrap.wrap(line, _CARD, break_on_hyphens=False):
            header.add_history(card)
    return header


def _with_usable_cards(
    encode: Callable[[np.ndarray, Any], bytes], values: np.ndarray, cards: Any, lost: list[str]
) -> bytes:
    """A card may be standard, and yet have a value that astropy refuses in this kind of unit."""

    def attempt(pixels: np.ndarray, some: Any) -> bytes:
        return encode(pixels, require("astropy.io.fits", "fits").Header(map(copy, some)))

    corner = values[(slice(2),) * values.ndim]
    kept, refused = split_usable(list(cards), partial(attempt, corner))
    lost += [damaged(f"FITS card {card.keyword}") for card in refused]
    return attempt(values, kept)


def _unit_bytes(
    values: np.ndarray, header: Any, number: int, count: int, packing: str, is_resized: bool
) -> bytes:
    fits = require("astropy.io.fits", "fits")
    values = values.astype({"?": "u1", "e": "f4"}.get(values.dtype.char, values.dtype))
    for key in set(header):
        is_blank = key == "BLANK" and values.dtype.kind == "f"
        if is_blank or _OUTDATED.fullmatch(key) or (is_resized and _PLACE.fullmatch(key)):
            header.remove(key, remove_all=True)
    if packing == "fz":  # Floats are quantised unless the level is 0.
        own = fits.CompImageHDU(values, header, compression_type="GZIP_2", quantize_level=0)
    else:
        own = (fits.ImageHDU if number else fits.PrimaryHDU)(values, header)
    if not (number or packing == "fz") and count > 1:
        own.header.set("EXTEND", True, after=f"NAXIS{values.ndim}")
    before = [fits.PrimaryHDU()] * bool(number or packing == "fz")  # An extension cannot be alone.
    fits.HDUList([*before, own]).writeto(buffer := io.BytesIO(), output_verify="ignore")
    return buffer.getvalue()[BLOCK * bool(number) :]
