"""NIfTI volumes, through nibabel. Each slice is a page, and the header is kept as it is."""

import gzip
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._inputs.limits import check_size
from .extras import require
from .history import as_text
from .page import Page

_SECOND_HEADER = 540  # The size of NIfTI-2's.


def _image_class(head: bytes) -> Any:
    nibabel = require("nibabel", "nifti")
    is_second = _SECOND_HEADER in (int.from_bytes(head[:4], order) for order in ("little", "big"))  # type: ignore[arg-type]
    return nibabel.Nifti2Image if is_second else nibabel.Nifti1Image


def partner_of(path: Path) -> Path | None:
    """The other file of a pair of `.hdr` and `.img`, if it is there."""
    other = {".hdr": ".img", ".img": ".hdr", ".HDR": ".IMG", ".IMG": ".HDR"}.get(path.suffix)
    return path.with_suffix(other) if other and path.with_suffix(other).is_file() else None


def read(file: BinaryIO) -> list[Page]:
    head = file.read(_SECOND_HEADER)
    file.seek(0)
    image = _image_class(head).from_stream(file)
    return _pages_of(image, image.dataobj, length=lambda: file.seek(0, 2))


def read_pair(file: BinaryIO) -> list[Page]:
    """From the header's file. Analyze 7.5 comes this way too."""
    if (voxels := partner_of(Path(file.name))) is None:
        raise ValueError("it is a header, and its .img file is missing")
    pair = require("nibabel", "nifti").load(file.name, mmap=False)
    kind = _image_class(file.read(4))
    return _pages_of(kind.from_image(pair), pair.dataobj, length=lambda: voxels.stat().st_size)


def _pages_of(image: Any, stored: Any, length: Any) -> list[Page]:
    shape: list[int] = [*image.shape, 1, 1]
    width, height, *others = shape
    check_size(height, width, 1, math.prod(others))
    if stored.offset + math.prod(shape) * stored.dtype.itemsize > length():
        raise ValueError("it is truncated")
    values = np.asarray(stored)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"it holds {values.dtype} values; read it with nibabel, and call denoise_volume"
        )
    header = image.header.copy()
    header.set_slope_inter(stored.slope, stored.inter)
    header.write_to(written := io.BytesIO())
    axes = [("C", math.prod(others[2:])), ("T", others[1]), ("Z", others[0])]
    whole_file = {"nifti": written.getvalue(), "axes": [axes]}
    planes = values.T.reshape(-1, height, width)
    pages = [Page(plane, metadata={"is_masked_by_zeros": True}) for plane in planes]
    pages[0].metadata.update(whole_file)
    return pages


def write(file: BinaryIO, pages: Sequence[Page], packed: bool = False) -> None:
    metadata = pages[0].metadata  # Now, as a lazy page is made anew each time that it is asked for.
    stored = metadata.get("nifti")
    values = np.stack([page.pixels.reshape(page.pixels.shape[:2]) for page in pages]).T
    values = values.astype({"?": "u1", "e": "f4"}.get(values.dtype.char, values.dtype))
    kind = _image_class(stored or b"")
    if stored is None:
        image = kind(values, np.eye(4), dtype=values.dtype)
    else:
        header = kind.header_class.from_fileobj(io.BytesIO(stored))
        if math.prod(header.get_data_shape()) != values.size:
            raise ValueError(
                "the volume has another size now, so its NIfTI header would misplace it"
            )
        values, scale = _as_stored(values.reshape(header.get_data_shape(), order="F"), header)
        image = kind(values, None, header, dtype=values.dtype)
        image.header.set_slope_inter(*scale)
    if lines := metadata.get("history"):
        comment = require("nibabel", "nifti").nifti1.Nifti1Extension("comment", as_text(lines))
        image.header.extensions.append(comment)
        image.header.set_data_offset(0)  # So that nibabel makes room for it.
    file.write(gzip.compress(image.to_bytes(), 3, mtime=0) if packed else image.to_bytes())


def _as_stored(values: np.ndarray, header: Any) -> tuple[np.ndarray, tuple[float, float]]:
    """In the file's own dtype and scale, unless an edit has taken them out of its range."""
    dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
    scale = slope or 1.0, intercept or 0.0
    if scale == (1, 0):
        return values, scale
    raw = (values - scale[1]) / scale[0]
    if dtype.kind == "f":
        return raw.astype(dtype), scale
    limits = np.iinfo(dtype)
    margin = 0.05 * (limits.max - limits.min)  # Filtering overshoots a little at an edge.
    if not limits.min - margin <= raw.min() <= raw.max() <= limits.max + margin:
        return values, (1.0, 0.0)
    return np.rint(raw).clip(limits.min, limits.max).astype(dtype), scale
