"""The tags of a video file, of a track or of a chapter."""

import re

from ..history import is_history

Tags = dict[str, str]

# These describe one encoding, so they would be untrue of the next.
_OF_THE_ENCODING = re.compile(
    r"encoder|encoder_options|major_brand|minor_version|compatible_brands|vendor_id|alpha_mode"
    r"|(duration|bps|number_of_frames|number_of_bytes|_statistics_\w+)(-\w+)?",
    re.IGNORECASE,
)
# What writers put where they were told nothing.
_DEFAULTS = re.compile(
    r"language=und|handler_name=\w+Handler|software=Lavf.*|timecode=00:00:00:00"
    r"|service_name=Service01|service_provider=FFmpeg|.*=",
    re.IGNORECASE,
)
_FOR_HISTORY = "comment", "description"


def worth_keeping(tags: Tags) -> Tags:
    if "name" in tags and "title" not in tags:  # FFmpeg reads a title in MP4 back as that.
        tags = {"title" if key == "name" else key: value for key, value in tags.items()}
    return {
        _readable(key): _readable(value)
        for key, value in tags.items()
        if not (_OF_THE_ENCODING.fullmatch(key) or _DEFAULTS.fullmatch(f"{key}={value}"))
    }


def _readable(text: str) -> str:
    """Tags that are not UTF-8 are mostly from old versions of Windows."""
    stored = text.encode("utf-8", "surrogateescape")
    try:
        return stored.decode()
    except UnicodeDecodeError:
        return stored.decode("cp1252", "replace")


def with_history(tags: Tags, line: str, muxer: str) -> Tags:
    """Containers have few tags, so it takes one that is free or ours, or else adds to one."""
    names = [next((key for key in tags if key.lower() == one), one) for one in _FOR_HISTORY]
    free = (one for one in names if one not in tags or is_history(tags[one].encode()))
    name = names[0] if muxer in ("avi", "mov") else next(free, names[0])
    return tags | {name: f"{tags[name]}; {line}" if name in tags else line}


def without_history(text: str) -> str:
    return "; ".join(part for part in text.split("; ") if not is_history(part.encode()))
