"""Video files, through PyAV. Frames keep their planes and depth, with no colour conversion."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .extras import require
from .history import is_history

_MP4_FAMILY = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov"}
CONTAINERS = {**_MP4_FAMILY, ".mkv": "matroska", ".webm": "webm", ".avi": "avi"}
READABLE = (*CONTAINERS, ".mpg", ".mpeg", ".mts", ".m2ts", ".y4m")
_TAGS = "color_range", "colorspace", "color_primaries", "color_trc"
# Encoders in order of choice, with their options for a small loss and for none.
_ENCODERS = {
    "libx264": ({"crf": "12"}, {"qp": "0"}),
    "libx265": (
        {"crf": "12", "x265-params": "log-level=none"},
        {"x265-params": "lossless=1:log-level=none"},
    ),
    "libvpx-vp9": ({"crf": "10", "b": "0"}, {"lossless": "1"}),
    "ffv1": ({}, {}),
}
_FOR_HISTORY = "comment", "description"
_ONLY = {"webm": ("libvpx-vp9",), "avi": ("ffv1",)}


def is_clip(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in READABLE


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, Any]]:
    """The container and its picture stream."""
    av = require("av", "video")
    try:
        with path.open("rb") as file, av.open(file) as container:
            if not container.streams.video:
                raise ValueError("it has no video stream")
            stream = container.streams.best("video")
            stream.codec_context.options = {"err_detect": "explode"}  # Do not paint over damage.
            yield container, stream
    except av.FFmpegError as error:
        if isinstance(error, OSError) and error.errno in (27, 28):  # The output's disk is full.
            raise
        raise ValueError(f"it is truncated or damaged ({error.strerror})") from error


def planar(frame: Any) -> Any:
    """The frame in a format with one plane for each component, if it is not in one already."""
    layout = frame.format
    planes = {component.plane for component in layout.components}
    is_odd = layout.has_palette or layout.is_big_endian or layout.is_bit_stream
    if len(planes) == len(layout.components) and not is_odd:
        return frame
    bits = max(component.bits for component in layout.components)
    depth = "" if bits <= 8 else f"{min(bits + bits % 2, 16)}le"
    has_alpha = any(component.is_alpha for component in layout.components)
    if layout.is_rgb or layout.has_palette:
        return frame.reformat(format=f"gbr{'a' * has_alpha}p{depth}")
    if len(layout.components) == 1:
        return frame.reformat(format=f"gray{depth}")
    halved = layout.chroma_height(2) == 1, layout.chroma_width(2) == 1
    sampling = {(True, True): 420, (False, True): 422}.get(halved, 444)
    return frame.reformat(format=f"yuv{'a' * has_alpha}{sampling}p{depth}")


def planes_of(frame: Any) -> list[np.ndarray]:
    """Views of a planar frame's memory."""
    dtype = np.dtype("u1" if frame.format.components[0].bits <= 8 else "<u2")
    rows = (np.frombuffer(plane, dtype).reshape(plane.height, -1) for plane in frame.planes)
    return [own[:, : plane.width] for own, plane in zip(rows, frame.planes, strict=True)]


def count_frames(path: Path) -> int:
    """By decoding them all, which finds any damage before the work."""
    with opened(path) as (container, stream):
        packets, formats, count, last = 0, set(), 0, 0.0
        for packet in container.demux(stream):
            packets += packet.size > 0
            for frame in packet.decode():
                if frame.is_corrupt or packet.is_corrupt:
                    raise ValueError(f"it is damaged at frame {count}")
                formats.add((frame.width, frame.height, frame.format.name))
                count, last = count + 1, frame.time or 0.0
        is_cut = container.format.name.startswith("mov") and packets < stream.frames
        if not count or is_cut or _ends_early(stream, last):
            raise ValueError(f"it is truncated: it ends after {count} frames")
    if len(formats) > 1:
        raise ValueError("its frames change size or format, so they make no clip")
    return count


def _tagged_seconds(stream: Any) -> float:
    """Matroska keeps no count of frames, but a tag says when the last one ends. 0 without it."""
    found = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", ""))
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else 0


def _ends_early(stream: Any, last: float) -> bool:
    rate = stream.guessed_rate
    return bool(rate and _tagged_seconds(stream) - last > 0.2 + 2 / rate)


class Frames:
    """A clip that is decoded once, in order. It holds only the frames that are still wanted."""

    def __init__(self, frames: Iterator[Any]) -> None:
        self._frames, self._held, self._first = frames, deque[Any](), 0

    def between(self, start: int, stop: int) -> list[Any]:
        while self._first + len(self._held) < stop or self._first < start:
            if self._first < start and self._held:
                self._held.popleft()
                self._first += 1
            else:
                self._held.append(planar(next(self._frames)))
        return list(self._held)[start - self._first : stop - self._first]


class Writer:
    """The same file with new pictures. Sound, subtitles and timestamps are copied as they are."""

    def __init__(
        self, file: BinaryIO, suffix: str, source: Any, video: Any, first: Any, lossless: bool
    ) -> None:
        av, kind = require("av", "video"), CONTAINERS[suffix.lower()]
        self.output, self.lost, self._copies = av.open(file, "w", kind), [], {}
        self.output.metadata.update(source.metadata)
        self._durations: dict[int, int] = {}
        self._starts: dict[int, int] = {}
        for stream in source.streams:
            if stream.index == video.index:
                self._video = self._add_video(av, kind, video, first, lossless)
            elif stream.type in ("audio", "subtitle") and stream.codec_context is not None:
                try:
                    self._copies[stream.index] = self.output.add_stream_from_template(stream)
                except ValueError as error:
                    what = f"{stream.codec_context.name} {stream.type}"
                    raise ValueError(f"{suffix} cannot hold its {what}; write .mkv") from error
                self._copies[stream.index].metadata.update(stream.metadata)
            else:
                self.lost.append(f"the extra {stream.type} stream")

    def _add_video(self, av: Any, kind: str, source: Any, first: Any, lossless: bool) -> Any:
        layout = first.format.name
        names = [
            name
            for name in _ONLY.get(kind, _ENCODERS)
            if name in av.codecs_available
            and name in self.output.supported_codecs
            and layout in (one.name for one in av.Codec(name, "w").video_formats)
        ]
        if not names:
            raise ValueError(f"no encoder for this container takes {layout} frames; write .mkv")
        options = _ENCODERS[names[0]][lossless]
        stream = self.output.add_stream(names[0], source.guessed_rate or 25, options)
        stream.width, stream.height, stream.pix_fmt = first.width, first.height, layout
        stream.time_base = stream.codec_context.time_base = source.time_base
        stream.metadata.update({k: v for k, v in source.metadata.items() if k.lower() != "encoder"})
        if source.sample_aspect_ratio:
            stream.codec_context.sample_aspect_ratio = source.sample_aspect_ratio
        for tag in _TAGS:
            setattr(stream.codec_context, tag, getattr(source.codec_context, tag))
        if (matrix := first.side_data.get("DISPLAYMATRIX")) is not None:
            stream.set_display_matrix(np.frombuffer(bytes(matrix), np.int32).tolist())
        if any(map(first.side_data.get, ("MASTERING_DISPLAY_METADATA", "DOVI_METADATA"))):
            self.lost.append("the HDR mastering data")
        return stream

    def add_history(self, line: str) -> None:
        """Containers have few tags, so it takes one that is free or ours, or else adds to one."""
        tags = self.output.metadata
        names = [next((key for key in tags if key.lower() == one), one) for one in _FOR_HISTORY]
        free = (one for one in names if one not in tags or is_history(tags[one].encode()))
        name = names[0] if self.output.format.name == "avi" else next(free, names[0])
        tags[name] = f"{tags[name]}; {line}" if tags.get(name) else line

    def copy(self, packet: Any) -> None:
        if packet.size and (stream := self._copies.get(packet.stream.index)):
            if (length := _tagged_seconds(packet.stream)) and packet.duration and packet.pts:
                # Matroska's reader counts the last packet's padding, and its writer must not.
                start = min(self._starts.get(stream.index, 0), 0)
                left = round(length / packet.time_base) + start - packet.pts
                packet.duration = min(packet.duration, left) if left > 0 else packet.duration
            self._starts.setdefault(stream.index, packet.pts or 0)
            packet.stream = stream
            self.output.mux(packet)

    def add(self, like: Any, planes: list[np.ndarray]) -> None:
        frame = type(like)(like.width, like.height, like.format.name)
        for own, values in zip(planes_of(frame), planes, strict=True):
            own[:] = values.clip(max=2 ** like.format.components[0].bits - 1)
        for name in "pts", "time_base", *_TAGS:
            if (value := getattr(like, name)) is not None:
                setattr(frame, name, value)
        # A decoded frame's own duration may be in decoding order, so only the last one keeps it.
        if like.pts is not None:
            if self._durations and (last := next(reversed(self._durations))) < like.pts:
                self._durations[last] = like.pts - last
            self._durations[like.pts] = like.duration
        self._mux(self._video.encode(frame))

    def close(self) -> None:
        self._mux(self._video.encode())
        self.output.close()

    def _mux(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, 0) or packet.duration
            self.output.mux(packet)
