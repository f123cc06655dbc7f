"""The lines in which the command records its version and settings, and their form in XMP.

A page holds them under `history`. The readers of picture formats take them out of the comments, so
they go on to other formats, and never count as lost. In FITS and NIfTI they stay in the header.
"""

import re
from collections.abc import Iterable

from .page import Metadata

_LINE = rb"torchgsr \d[\w .,=+-]*"
_ONLY_LINES = re.compile(rb"%s(?:(?:\n|; )%s)*" % (_LINE, _LINE))
_DESCRIPTION = (
    b'<rdf:Description rdf:about="" xmlns:torchgsr="urn:torchgsr:" torchgsr:History="%s"/>'
)
_IN_XMP = re.compile(re.escape(_DESCRIPTION).replace(b"%s", b'([^"]*)'))
_END = b"</rdf:RDF>"
_EMPTY_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">%s</x:xmpmeta>' % _END
)


def is_history(text: bytes) -> bool:
    """Nothing in such a text needs escaping in any format."""
    return bool(_ONLY_LINES.fullmatch(text.rstrip(b"\0")))


def lines_in(text: bytes) -> list[str]:
    return [line.decode() for line in re.findall(_LINE, text)]


def as_text(lines: Iterable[str]) -> bytes:
    return "; ".join(lines).encode()


def with_line(metadata: Metadata, line: str) -> Metadata:
    return metadata | {"history": [*metadata.get("history", []), line]}


def taken_from_xmp(packet: bytes) -> Metadata:
    """The `history`, and the `xmp` as it was before that went in."""
    found = _IN_XMP.search(packet)
    if not (found and is_history(found[1])):
        return {"xmp": packet}
    rest = packet.replace(found[0], b"")
    return {"history": lines_in(found[1])} | ({} if rest == _EMPTY_XMP else {"xmp": rest})


def put_in_xmp(metadata: Metadata) -> Metadata:
    if "history" not in metadata:
        return metadata
    description = _DESCRIPTION % as_text(metadata["history"])
    return metadata | {"xmp": metadata.get("xmp", _EMPTY_XMP).replace(_END, description + _END, 1)}
