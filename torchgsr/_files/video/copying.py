"""Sound and subtitles, on their way to the new file."""

from fractions import Fraction
from typing import Any

from .reading import tagged_seconds
from .tags import worth_keeping

_JUMP = 0.1  # Seconds back, from which on a new recording is taken to begin.
_LAYOUTS = {"1 channels": "mono", "2 channels": "stereo"}  # MP4 needs a name for PCM's.


class TrackCopy:
    def __init__(self, output: Any, source: Any, start: Fraction, pre_roll: float) -> None:
        """`start` becomes time 0. Of what an edit list hides before it, `pre_roll` seconds stay."""
        # Only discs hold their kinds of PCM. Plain PCM has the same samples.
        self._is_converted = source.type == "audio" and source.name in ("pcm_bluray", "pcm_dvd")
        if self._is_converted:
            pcm = "pcm_s16le" if source.format.bytes == 2 else "pcm_s24le"
            self._stream = output.add_stream(pcm, source.rate, layout=source.layout)
        else:
            self._stream = output.add_stream_from_template(source)
        if source.type == "audio" and source.layout.name in _LAYOUTS:
            self._stream.layout = _LAYOUTS[source.layout.name]
        self._stream.metadata.clear()
        self._stream.metadata.update(worth_keeping(source.metadata))
        self._stream.disposition = source.disposition.value
        self._source, self._pre_roll = source, pre_roll
        self._shift = -round(start / source.time_base) if source.time_base else 0
        self._first: int | None = None
        self._last: tuple[int, int] | None = None  # A packet's time of decoding, and its duration.

    def packets_for(self, packet: Any) -> list[Any]:
        if not packet.size or self._is_hidden(packet):
            return []
        self._trim_padding(packet)
        self._retime(packet)
        if self._is_converted:
            return [new for frame in packet.decode() for new in self._stream.encode(frame)]
        packet.stream = self._stream
        return [packet]

    def _is_hidden(self, packet: Any) -> bool:
        if not packet.is_discard:
            return False
        end = (packet.pts + (packet.duration or 0)) * packet.time_base
        return not (packet.pts < 0 and end > -self._pre_roll)

    def _trim_padding(self, packet: Any) -> None:
        """Matroska's last packet is read with its padding, which would make the copy longer."""
        if (length := tagged_seconds(self._source)) and packet.duration and packet.pts:
            left = round(length / packet.time_base) + min(self._first or 0, 0) - packet.pts
            packet.duration = min(packet.duration, left) if left > 0 else packet.duration
        if self._first is None:
            self._first = packet.pts or 0

    def _retime(self, packet: Any) -> None:
        """Where a time is missing or the clock jumps back, a packet follows the one before."""
        last, duration = self._last or (None, 0)
        following = 0 if last is None else last + duration
        time = packet.pts if packet.dts is None else packet.dts
        if time is not None and last is not None:
            if (last - time - self._shift) * packet.time_base > _JUMP:
                self._shift = following - time
            elif time + self._shift < last:  # Only jitter, so the packets after it stay on time.
                time = last + 1 - self._shift
        packet.pts = packet.dts = following if time is None else time + self._shift
        self._last = packet.dts, packet.duration or 1
