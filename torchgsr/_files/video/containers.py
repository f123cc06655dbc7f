"""The kinds of video file, by the endings of their names."""

from pathlib import Path

from ..formats import READABLE, suffix_of

# FFmpeg's name for each that can be written.
WRITABLE = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov"}
WRITABLE |= {".mkv": "matroska", ".webm": "webm", ".avi": "avi"}
_ONLY_READ = (
    ".mpg .mpeg .m2v .vob .mod .ts .mts .m2t .m2ts .tod .mxf .dv .flv .f4v .wmv .asf .ogv .3gp "
    ".3g2 .qt .divx .nut .ivf .y4m .h264 .264 .h265 .265 .hevc"
)


def is_clip(source: Path, output: str) -> bool:
    """A GIF, or a file with an unknown ending, is one too, if it is to become a video file."""
    suffix = suffix_of(source).lower()
    may_move = suffix == ".gif" or suffix not in READABLE
    is_meant = may_move and Path(output).suffix.lower() in WRITABLE
    return source.is_file() and (is_meant or suffix in (*WRITABLE, *_ONLY_READ.split()))


def written_name(source: Path) -> str:
    """For an output of which only the folder is given."""
    return source.name if source.suffix.lower() in WRITABLE else f"{source.stem}.mkv"


def muxer_for(target: Path) -> str:
    if (muxer := WRITABLE.get(target.suffix.lower())) is None:
        raise ValueError(f"cannot write {target}: a clip must end in one of {', '.join(WRITABLE)}")
    return muxer
