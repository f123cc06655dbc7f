"""XMP and Photoshop's blocks, without the old thumbnail or an orientation that has been applied."""

import re
import struct

from .flaws import damaged

_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:=["']|>)\s*)(\d)""")
_PICTURES = re.compile(
    rb"""<(xmp:Thumbnails|xap:Thumbnails|G(?:Image|Depth):Data)\b.*?</\1>|\s(?:G(?:Image|Depth):Data|x\w+GImg:image|xmpNote:HasExtendedXMP)=(["']).*?\2""",
    re.DOTALL,
)
_PHOTOSHOP_PICTURES = 1033, 1036, 1058, 1060  # Two thumbnails, and copies of EXIF and XMP.


def xmp_orientation(packet: bytes | str) -> int | None:
    found = _ORIENTATION.search(packet.encode() if isinstance(packet, str) else packet)
    return int(found[2]) if found else None


def clean_xmp(packet: bytes) -> bytes:
    return _ORIENTATION.sub(rb"\g<1>1", _PICTURES.sub(b"", packet))


def clean_photoshop(blocks: bytes, lost: list[str]) -> bytes:
    """Keeps the captions, paths and the rest, up to the first damage."""
    kept, start = b"", 0
    while blocks[start : start + 4] == b"8BIM" and start + 12 <= len(blocks):
        code, name_length = struct.unpack_from(">HB", blocks, start + 4)
        size_at = start + 6 + (name_length + 2) // 2 * 2
        end = size_at + 4 + (int.from_bytes(blocks[size_at : size_at + 4]) + 1) // 2 * 2
        kept, start = kept + blocks[start:end] * (code not in _PHOTOSHOP_PICTURES), end
    lost += [damaged("Photoshop captions")] * any(blocks[start:])
    return kept
