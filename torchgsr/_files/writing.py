"""Fitting pages to a format, and writing them all or not at all."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._inputs.warning import warn
from .formats import Format, format_of_name
from .outputs import Output
from .page import LazyPages, Metadata, Page, convert_depth
from .png import notable_chunks

_NAMES = {
    "icc_profile": "the colour profile",
    "exif": "the EXIF",
    "xmp": "the XMP",
    "jpeg": "the JPEG comments and captions",
    "nifti": "the NIfTI header and affine",
    "fits": "the FITS headers",
}
_PLAIN_TAGS = 270, 271, 272, 305, 306, 315, 33432  # EXIF has these.


def check_writable(path: Path, pages: Sequence[Page]) -> Format:
    """The format for `path`, unless it cannot hold these pages at all."""
    kind, first = format_of_name(path), pages[0]
    channels = [1] if kind.name == "NIfTI" else [1, 3] if kind.bits else [first.channels]
    if kind.bits is not None and len(pages) > 1:
        problem = f"{len(pages)} pages"
    elif first.channels not in channels:
        problem = f"{first.channels} channels"
    elif max(first.pixels.shape[:2]) > kind.longest_side:
        problem = f"a side over {kind.longest_side} pixels"
    else:
        return kind
    raise ValueError(f"cannot write {path}: {kind.name} cannot hold {problem}; use .tif")


def _losses(metadata: Metadata, kind: Format) -> list[str]:
    dropped = {key: value for key, value in metadata.items() if key not in kind.keeps.split()}
    losses = [name for key, name in _NAMES.items() if key in dropped]
    losses += notable_chunks(dropped.get("png", []))
    tags = dropped.get("tiff", {}).get("tags", [])
    starts = b"ImageJ", b"<?xml"
    if any(code not in _PLAIN_TAGS or text.startswith(starts) for code, _, _, text in tags):
        losses.append("the TIFF tags, such as axes, look-up tables or a place on Earth")
    return losses + metadata.get("lost", [])


def _as_shown(page: Page) -> Page:
    """Undo what only TIFF can say of its pixels."""
    layout, pixels, alpha = page.metadata.get("tiff", {}), page.pixels, page.alpha
    if layout.get("is_negative") and pixels.dtype.kind != "u":
        pixels = 1 - pixels if pixels.dtype.kind == "f" else ~pixels
    if "bits" in layout and pixels.dtype.kind == "u":
        white = 2 ** layout["bits"] - 1
        pixels = convert_depth(pixels / white, pixels.dtype)
        alpha = None if alpha is None else convert_depth(alpha / white, alpha.dtype)
    page = replace(page, pixels=pixels, alpha=alpha)
    return page.unmultiplied() if layout.get("is_premultiplied") else page


def _fit(page: Page, kind: Format, origin: str | None, path: Path, said: set[str]) -> Page:
    """Give up what the format cannot hold, with one warning for the whole file."""
    page = _as_shown(page) if kind.bits else page
    if origin and page.metadata.get("origin", origin) != origin:
        alpha = None if page.alpha is None else page.alpha[::-1]
        page = replace(page, pixels=page.pixels[::-1], alpha=alpha)
    dtype, notes = page.pixels.dtype, []
    if losses := _losses(page.metadata, kind):
        notes.append(f"loses {', and '.join(dict.fromkeys(losses))}")
    if page.alpha is not None and not kind.has_alpha:
        notes.append("loses the alpha channel; use .png or .tif")
        page = replace(page, alpha=None)
    if kind.bits is not None:
        bits = 8 if dtype.itemsize == 1 else kind.bits
        if dtype.kind not in "bu" or 8 * dtype.itemsize > bits:
            scale = "0 to 1" if dtype.kind == "f" else f"0 to {min(np.iinfo(dtype).max, 65535)}"
            notes.append(
                f"loses depth: {dtype.name} values from {scale} are stored in {bits} bits, and "
                "others saturate; use .tif or .npy"
            )
        dtype = np.dtype(f"uint{bits}")
    for note in (note for note in notes if note not in said):
        said.add(note)
        warn(f"{path} {note}")
    alpha = None if page.alpha is None else convert_depth(page.alpha, dtype)
    return replace(page, pixels=convert_depth(page.pixels, dtype), alpha=alpha)


def write_pages(output: Output, pages: Sequence[Page]) -> None:
    """No page is asked for until the file is known to be writable."""
    path, said = output.given_path, set[str]()
    format_of_name(path)
    with output.writing() as file:
        kind = check_writable(path, pages)
        assert kind.write is not None
        # A FITS header that is written again still says which way its rows go.
        origin = None if kind.name == "FITS" and "fits" in pages[0].metadata else kind.origin
        kind.write(file, LazyPages(len(pages), lambda n: _fit(pages[n], kind, origin, path, said)))
