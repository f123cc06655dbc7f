"""NIfTI volumes, through nibabel. Each slice is a page, and the header is kept as it is."""

import gzip
import io
import math
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np

from .._inputs.limits import check_size
from .extras import require
from .page import Page

_SECOND_HEADER = 540  # The size of NIfTI-2's.


def _image_class(head: bytes) -> Any:
    nibabel = require("nibabel", "nifti")
    is_second = _SECOND_HEADER in (int.from_bytes(head[:4], order) for order in ("little", "big"))  # type: ignore[arg-type]
    return nibabel.Nifti2Image if is_second else nibabel.Nifti1Image


def read(file: BinaryIO) -> list[Page]:
    is_packed = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    stream: Any = gzip.GzipFile(fileobj=file, mode="rb") if is_packed else file
    head = stream.read(_SECOND_HEADER)
    if head[344:348] != b"n+1\0" and head[4:8] != b"n+2\0":
        raise ValueError("it is compressed with gzip, and is not NIfTI; unpack it")
    stream.seek(0)
    image = _image_class(head).from_stream(stream)
    shape: list[int] = [*image.shape, 1, 1]
    width, height, *others = shape
    check_size(height, width, 1, math.prod(others))
    values = np.asarray(image.dataobj)
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"it holds {values.dtype} values; read it with nibabel, and call denoise_volume"
        )
    image.header.write_to(header := io.BytesIO())
    axes = [("T", others[1]), ("Z", others[0])]
    metadata = {"nifti": header.getvalue(), "axes": [[("C", math.prod(others[2:])), *axes]]}
    planes = values.T.reshape(-1, height, width)
    return [Page(plane, metadata=metadata if n == 0 else {}) for n, plane in enumerate(planes)]


def write(file: BinaryIO, pages: Sequence[Page], packed: bool = False) -> None:
    stored = pages[0].metadata.get("nifti")
    values = np.stack([page.pixels.reshape(page.pixels.shape[:2]) for page in pages]).T
    values = values.astype(np.float32 if values.dtype == np.float16 else values.dtype)
    kind = _image_class(stored or b"")
    if stored is None:
        image = kind(
            values.astype(np.uint8) if values.dtype == bool else values,
            np.eye(4),
            dtype=values.dtype,
        )
    else:
        header = kind.header_class.from_fileobj(io.BytesIO(stored))
        if math.prod(header.get_data_shape()) != values.size:
            raise ValueError(
                "the volume has another size now, so its NIfTI header would misplace it"
            )
        image = kind(values.reshape(header.get_data_shape(), order="F"), None, header)
    file.write(gzip.compress(image.to_bytes(), 3, mtime=0) if packed else image.to_bytes())
