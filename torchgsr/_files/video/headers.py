"""What PyAV has no field for. It is read from FFmpeg's printed description of the file."""

import re
from typing import Any, NamedTuple

from ..extras import require
from .log import logging_at

_SITING = re.compile(r"Video: .*[( ](center|top|bottom|topleft|bottomleft)\)")
_SIDE_DATA = re.compile(r"^    Side data:\n((?:      .*\n)+)", re.MULTILINE)


class Header(NamedTuple):
    chroma_siting: str | None  # `None` for the left, which is what players assume.
    side_data: list[str]  # FFmpeg's names for what the container attaches to the track.


def header_of(stream: Any) -> Header:
    tracks = re.split(r"^  Stream #0:(\d+)", _description(stream.container), flags=re.MULTILINE)
    text = dict(zip(tracks[1::2], tracks[2::2], strict=True)).get(str(stream.index), "")
    siting, entries = _SITING.search(text.partition("\n")[0]), _SIDE_DATA.search(text)
    names = [line.partition(": ")[0].strip() for line in entries[1].splitlines()] if entries else []
    return Header(siting[1] if siting else None, names)


def _description(container: Any) -> str:
    av = require("av", "video")
    av.logging.set_libav_level(av.logging.VERBOSE)  # Otherwise it leaves out the siting.
    try:
        with logging_at(av, av.logging.INFO):
            return str(container.dumps_format())
    finally:
        av.logging.set_libav_level(av.logging.INFO)  # The default. PyAV cannot say what it was.
