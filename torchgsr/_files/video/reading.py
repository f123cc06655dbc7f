"""Decoding a clip, and telling damage from what sound files also have."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

from ..._inputs.limits import check_size
from ..extras import require
from .log import logging_at

COLOUR_TAGS = "color_range", "colorspace", "color_primaries", "color_trc"
_WITH_ALPHA = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own decoders pass over it.
_SKIPPED = re.compile("ended prematurely|EBML|exceeds containing|Invalid (track|length)")
_USUAL_RATE = Fraction(25)
_UNKNOWN_SIZE = 2**32 - 1  # In the header of an AVI that was written to a pipe.


class Reader:
    """An open video file, to be read once."""

    def __init__(self, container: Any, head: bytes, size: int) -> None:
        self._av, self._head, self._size = require("av", "video"), head, size
        self.container, self.stream = container, container.streams.best("video")
        if self.stream is None or self.stream.codec_context is None:
            raise ValueError("it has no video stream that FFmpeg can decode")
        self.decoder = own = self.stream.codec_context
        check_size(own.height, own.width, 1)
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if tags.get("alpha_mode") == "1" and own.name in _WITH_ALPHA:
            self.decoder = self._av.CodecContext.create(_WITH_ALPHA[own.name], "r")
            for tag in COLOUR_TAGS:
                setattr(self.decoder, tag, getattr(own, tag))
        self.rate = self.stream.guessed_rate or _USUAL_RATE
        self.first_dts: int | None = None  # Known once a frame has been read.
        self.decoder.options = {"err_detect": "explode"}  # Do not paint over damage.

    @property
    def is_broadcast(self) -> bool:
        """An MPEG stream may begin anywhere, and be joined to another. Its clock has no zero."""
        return bool(self.container.format.flags & self._av.format.Flags.ts_discont.value)

    def frames(self, on_other: Callable[[Any], None] = lambda _: None) -> Iterator[Any]:
        """In the order of showing. `on_other` gets the other streams' packets on the way."""
        first_key, is_lead_in, end, count = None, True, 0.0, 0
        for packet in self._checked_packets() if self._is_matroska else self.container.demux():
            if packet.is_corrupt and not self.is_broadcast:
                raise ValueError("it is truncated or damaged (a packet is incomplete)")
            if packet.stream.index != self.stream.index:
                on_other(packet)
                continue
            count += packet.size > 0
            self.first_dts = packet.dts if self.first_dts is None else self.first_dts
            # What comes or is shown before the first key frame may refer to frames that were cut.
            if first_key is None and packet.is_keyframe:
                first_key = packet.pts or 0
            elif first_key is None and self.is_broadcast:
                continue
            elif first_key is not None and (packet.pts is None or packet.pts > first_key):
                is_lead_in = False
            if packet.pts is not None:
                end = max(end, float((packet.pts + (packet.duration or 0)) * packet.time_base))
            may_fail = is_lead_in and not packet.is_keyframe
            yield from self._decoded(packet, may_fail, first_key or 0)
        if self._is_cut_short(end) or count < self._promised_packets():
            raise ValueError("it is truncated or damaged: its header promises more than it holds")

    def _checked_packets(self) -> Iterator[Any]:
        packets = self.container.demux()
        while True:
            with _heeding_the_log(self._av):
                packet = next(packets, None)
            if packet is None:
                return
            yield packet

    @property
    def _is_matroska(self) -> bool:
        return bool(self.container.format.name.startswith("matroska"))

    def _promised_packets(self) -> int:
        if self.container.format.name == "avi":
            return sum(entry.size > 0 for entry in self.stream.index_entries)
        return self.stream.duration or 0 if self.container.format.name == "mxf" else 0

    def _decoded(self, packet: Any, may_fail: bool, first_key: int) -> Iterator[Any]:
        try:
            frames = self.decoder.decode(packet)
        except self._av.InvalidDataError:
            if may_fail:
                return
            raise
        for frame in frames:
            if not frame.is_corrupt:
                yield frame
            elif frame.pts is None or frame.pts >= first_key:
                raise ValueError("it is damaged: a frame cannot be decoded whole")

    def _is_cut_short(self, end: float) -> bool:
        if self._head.startswith(b"RIFF"):
            return self._size + 1 < 8 + int.from_bytes(self._head[4:8], "little") < _UNKNOWN_SIZE
        if self._is_matroska:
            slack = 0.2 + 2 / self.rate
            return bool(tagged_seconds(self.stream) - end > slack)
        entries = (entry for stream in self.container.streams for entry in stream.index_entries)
        return any(entry.pos + entry.size > self._size for entry in entries)


@contextmanager
def _heeding_the_log(av: Any) -> Iterator[None]:
    """Matroska's demuxer skips over damage, and tells only the log."""
    with logging_at(av, av.logging.ERROR), av.logging.Capture() as lines:
        yield
    for _, source, text in lines:
        if source.startswith("matroska") and _SKIPPED.search(text):
            raise ValueError(f"it is truncated or damaged ({text.strip()})")


@contextmanager
def opened(source: Path | BinaryIO) -> Iterator[Reader]:
    av = require("av", "video")
    options = {"protocol_whitelist": "none"}  # A playlist must not open other files or addresses.
    try:
        with source.open("rb") if isinstance(source, Path) else nullcontext(source) as file:
            size = file.seek(0, 2)
            file.seek(0)
            head = file.read(8)
            file.seek(0)
            with _heeding_the_log(av):  # It reads the first few seconds already.
                container = av.open(
                    file, "r", container_options=options, metadata_errors="surrogateescape"
                )
            with container:
                yield Reader(container, head, size)
    except av.FFmpegError as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(f"it is truncated or damaged ({error.strerror})") from error


def tagged_seconds(stream: Any) -> float:
    """Matroska keeps no count of frames, but a tag says when the last one ends. 0 without it."""
    found = re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", ""))
    return 3600 * int(found[1]) + 60 * int(found[2]) + float(found[3]) if found else 0
