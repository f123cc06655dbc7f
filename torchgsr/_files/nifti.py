"""NIfTI volumes, through nibabel. Each slice is a page, and the header is kept as it is."""

import gzip
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._inputs.limits import check_size
from . import nifti_header
from .extras import require
from .flaws import dropping_if_damaged
from .history import as_text
from .page import Page

_SECOND_HEADER = 540  # The size of NIfTI-2's.
_COMMENT = 6  # The code of that extension.


def _image_class(head: bytes) -> Any:
    nibabel = require("nibabel", "nifti")
    is_second = _SECOND_HEADER in (int.from_bytes(head[:4], order) for order in ("little", "big"))  # type: ignore[arg-type]
    return nibabel.Nifti2Image if is_second else nibabel.Nifti1Image


def partner_of(path: Path) -> Path | None:
    """The other file of a pair of `.hdr` and `.img`, if it is there."""
    other = {".hdr": ".img", ".img": ".hdr", ".HDR": ".IMG", ".IMG": ".HDR"}.get(path.suffix)
    return path.with_suffix(other) if other and path.with_suffix(other).is_file() else None


def _header_in(data: bytes) -> Any:
    """Unchecked, as nibabel refuses or logs flaws that do the voxels no harm."""
    kind = _image_class(data).header_class
    return kind(data[: kind.sizeof_hdr], check=False)


def read(file: BinaryIO) -> list[Page]:
    header = _header_in(file.read(_SECOND_HEADER))
    size = math.prod(header.get_data_shape()) * header.get_data_dtype().itemsize
    length = file.seek(0, 2)
    file.seek(header.sizeof_hdr)
    has_extensions = any(file.read(4)[:1])
    offset = nifti_header.voxel_offset(header, has_extensions, length - size)
    extensions = file.read(min(offset, length) - file.tell()) if has_extensions else b""
    return _read_voxels(file, offset, header, extensions)


def read_pair(file: BinaryIO) -> list[Page]:
    """From the header's file. Analyze 7.5 comes this way too."""
    if (voxels := partner_of(Path(file.name))) is None:
        raise ValueError("it is a header, and its .img file is missing")
    header, lost = _header_in(data := file.read()), list[str]()
    if header["magic"] in (header.pair_magic, header.single_magic):
        rest = data[header.sizeof_hdr :]
        with voxels.open("rb") as opened:
            offset = int(max(0, float(header["vox_offset"])))
            return _read_voxels(opened, offset, header, rest[4:] * any(rest[:1]))
    pair = require("nibabel", "nifti").load(file.name, mmap=False)
    header = type(header).from_header(pair.header, check=False)
    with dropping_if_damaged("Analyze affine", lost), np.errstate(all="ignore"):
        header = _image_class(data).from_image(pair).header
    return _pages_of(header, b"", pair.dataobj, voxels.stat().st_size, lost)


def _read_voxels(file: BinaryIO, offset: int, header: Any, extensions: bytes) -> list[Page]:
    lost: list[str] = []
    nifti_header.mend(header, lost)
    extensions = nifti_header.sound_extensions(extensions, header.endianness, lost)
    slope, intercept = header.get_slope_inter()
    layout = (
        header.get_data_shape(),
        header.get_data_dtype(),
        offset,
        slope or 1.0,
        intercept or 0.0,
    )
    stored = require("nibabel.arrayproxy", "nifti").ArrayProxy(file, layout, mmap=False)
    return _pages_of(header, extensions, stored, file.seek(0, 2), lost)


def _pages_of(
    header: Any, extensions: bytes, stored: Any, length: int, lost: list[str]
) -> list[Page]:
    shape: list[int] = [*stored.shape, 1, 1]
    width, height, *others = shape
    check_size(height, width, 1, math.prod(others))
    if stored.offset + math.prod(shape) * stored.dtype.itemsize > length:
        raise ValueError("it is truncated")
    values = np.asarray(stored)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"it holds {values.dtype} values; read it with nibabel, and call denoise_volume"
        )
    header.set_slope_inter(stored.slope, stored.inter)
    axes = [("C", math.prod(others[2:])), ("T", others[1]), ("Z", others[0])]
    planes = values.T.reshape(-1, height, width)
    pages = [Page(plane, metadata={"is_masked_by_zeros": True}) for plane in planes]
    pages[0].metadata.update(
        nifti=nifti_header.as_bytes(header, extensions), axes=[axes], lost=lost
    )
    return pages


def write(file: BinaryIO, pages: Sequence[Page], packed: bool = False) -> None:
    metadata = pages[0].metadata  # Now, as a lazy page is made anew each time that it is asked for.
    stored = metadata.get("nifti")
    values = np.stack([page.pixels.reshape(page.pixels.shape[:2]) for page in pages]).T
    values = values.astype({"?": "u1", "e": "f4"}.get(values.dtype.char, values.dtype))
    if stored is None:
        header = _image_class(b"")(values, np.eye(4), dtype=values.dtype).header
        extensions, scale = b"", (1.0, 0.0)
    else:
        header = _header_in(stored)
        if math.prod(header.get_data_shape()) != values.size:
            raise ValueError(
                "the volume has another size now, so its NIfTI header would misplace it"
            )
        extensions = stored[header.single_vox_offset :]
        values, scale = _as_stored(values.reshape(header.get_data_shape(), order="F"), header)
    header.set_data_dtype(values.dtype)
    header.set_slope_inter(*scale)
    if lines := metadata.get("history"):
        extensions += nifti_header.extension(_COMMENT, as_text(lines), header.endianness)
    voxels = values.astype(header.get_data_dtype(), copy=False).tobytes("F")
    data = nifti_header.as_bytes(header, extensions) + voxels
    file.write(gzip.compress(data, 3, mtime=0) if packed else data)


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
