"""A NIfTI header as bytes, mended only where a reader would refuse it or miss its voxels."""

import math
import struct
from typing import Any

import numpy as np

from .flaws import damaged

_ALIGNMENT = 16
_QUATERNION = "quatern_b", "quatern_c", "quatern_d"


def mend(header: Any, lost: list[str]) -> None:
    """As the standard's own library reads these fields."""
    header["sizeof_hdr"] = header.sizeof_hdr
    if not np.isfinite(header["scl_inter"]):
        header["scl_inter"] = 0
    length = math.hypot(*(float(header[key]) for key in _QUATERNION))
    if not math.isfinite(length):
        lost += [damaged("NIfTI qform")] * bool(header["qform_code"])
        for key in (*_QUATERNION, "qform_code"):
            header[key] = 0
    elif length > 1 + 1e-7:
        for key in _QUATERNION:
            header[key] = float(header[key]) / length


def voxel_offset(header: Any, has_extensions: bool, spare: int) -> int:
    """In a single file, which has `spare` bytes besides its voxels."""
    offset, least = float(header["vox_offset"]), int(header.single_vox_offset)
    if least <= offset < math.inf:
        return int(offset)
    return max(spare, least) if has_extensions else least


def extension(code: int, content: bytes, order: str) -> bytes:
    padding = bytes(-(len(content) + 8) % _ALIGNMENT)
    return struct.pack(f"{order}ii", 8 + len(content) + len(padding), code) + content + padding


def sound_extensions(data: bytes, order: str, lost: list[str]) -> bytes:
    """Up to the first whose size is impossible. Their contents are never parsed."""
    kept, start = [], 0
    while start + 8 <= len(data):
        size, code = struct.unpack_from(f"{order}ii", data, start)
        if not 8 <= size <= len(data) - start:
            break
        kept.append(extension(code, data[start + 8 : start + size], order))
        start += size
    lost += [damaged("NIfTI extension")] * any(data[start:])
    return b"".join(kept)


def as_bytes(header: Any, extensions: bytes) -> bytes:
    """All that comes before the voxels of a single file."""
    header["magic"] = header.single_magic
    header["vox_offset"] = header.single_vox_offset + len(extensions)
    return bytes(header.binaryblock) + bytes([bool(extensions), 0, 0, 0]) + extensions
