"""The same video file with new pictures."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..extras import require
from .containers import muxer_for
from .copying import TrackCopy
from .encoders import options_for
from .inventory import Inventory
from .planes import RGB_MATRIX, UNSPECIFIED, PlanarFrame, has_alpha, is_grey, is_rgb
from .reading import COLOUR_TAGS, Reader
from .tags import with_history, worth_keeping

_PRE_ROLL = 0.1  # Seconds of sound that a decoder needs before the first that is heard.
_ANY_TYPE, _KEY_FRAME = 0, 1  # FFmpeg's picture types.


@dataclass(frozen=True)
class Recipe:
    source: Path
    target: Path
    lossless: bool
    history: str
    encoder: str = ""
    pixel_format: str = ""
    takes_any_tags: bool = False  # In MP4, as QuickTime's keys, which fewer players show.
    copies: list[int] = field(default_factory=list)  # The streams that go over as they are.


class _Sink:
    """Holds back a failed write. If PyAV meets two in one call, it prints a traceback."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: BaseException | None = None

    def write(self, data: bytes) -> int:
        self._attempt(self._file.write, data)
        return len(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._attempt(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._attempt(self._file.tell)

    def _attempt(self, method: Any, *arguments: Any) -> int:
        try:
            return 0 if self.error else int(method(*arguments))
        except (OSError, KeyboardInterrupt) as error:
            self.error = error
            return 0


class Writer:
    def __init__(
        self, file: BinaryIO, reader: Reader, inventory: Inventory, recipe: Recipe
    ) -> None:
        self._av, self._sink = require("av", "video"), _Sink(file)
        self._reader, self._inventory, self._recipe = reader, inventory, recipe
        self._muxer = muxer_for(recipe.target)
        # AVI counts frames from 0, and has no other clock.
        is_avi = self._muxer == "avi"
        self._time_base = 1 / reader.rate if is_avi else inventory.time_base
        self._start = self._start_of_output(is_avi)
        self._copies: dict[int, TrackCopy] = {}
        self._durations: dict[int, int] = {}
        self._count = 0
        self._next_tick: int | None = None
        self.copied: list[int] = []  # For each new stream, the index of the old one.

    def _start_of_output(self, is_avi: bool) -> Fraction:
        """In seconds, by the input's clock."""
        start = Fraction(self._reader.container.start_time or 0, self._av.time_base)
        if not is_avi:
            return start if self._reader.is_broadcast else Fraction(0)
        first_frame = self._inventory.times[0] * self._inventory.time_base
        lead = max(first_frame - start, Fraction(0))
        return first_frame - lead // self._time_base * self._time_base

    @contextmanager
    def writing(self, first: PlanarFrame) -> Iterator[None]:
        recipe, source = self._recipe, self._reader.container
        options = {"movflags": "use_metadata_tags"} if recipe.takes_any_tags else {}
        if self._muxer == "avi":  # Otherwise sound that starts a hair early delays a frame.
            options["avoid_negative_ts"] = "disabled"
        self._output = self._av.open(self._sink, "w", self._muxer, None, options)
        try:
            with self._blaming_the_output():
                tags = with_history(worth_keeping(source.metadata), recipe.history, self._muxer)
                self._output.metadata.update(tags)
                chapters = source.chapters()
                self._output.set_chapters(
                    [one | {"metadata": worth_keeping(one["metadata"])} for one in chapters]
                )
                # Attachments are no tracks in the file, so they are read back last.
                for stream in sorted(source.streams, key=lambda one: one.type == "attachment"):
                    self._add_stream(stream, first.frame)
                self._output.start_encoding()
            yield
            with self._blaming_the_output():
                self._mux_frames(self._video.encode())
                self._output.close()
        finally:
            with suppress(self._av.FFmpegError):
                self._output.close()

    def copy(self, packet: Any) -> None:
        if track := self._copies.get(packet.stream.index):
            with self._blaming_the_output():
                self._output.mux(track.packets_for(packet))

    def add(self, old: PlanarFrame, planes: list[np.ndarray]) -> None:
        times = self._inventory.times[self._count : self._count + 2]
        start, end = (
            round((time * self._inventory.time_base - self._start) / self._time_base)
            for time in times
        )
        start = start if self._next_tick is None else max(start, self._next_tick)
        self._count, self._next_tick = self._count + 1, start + 1
        self._durations[start] = max(end - start, 1)
        with self._blaming_the_output():
            frame = self._converted(old.frame_with(planes))
            frame.pts, frame.time_base = start, self._time_base
            # MP4 keeps a held last frame only if its packet comes last, as a key frame's does.
            is_held = (end - start) * self._time_base * self._reader.rate > 1.25
            is_last = self._count == self._inventory.count
            frame.pict_type = _KEY_FRAME if is_last and is_held else _ANY_TYPE
            self._mux_frames(self._video.encode(frame))

    @contextmanager
    def _blaming_the_output(self) -> Iterator[None]:
        try:
            yield
        except self._av.FFmpegError as error:
            if not self._sink.error:
                problem = f"{self._recipe.encoder} or the container failed ({error.strerror})"
                raise ValueError(f"cannot write {self._recipe.target}: {problem}") from error
        if isinstance(held := self._sink.error, OSError):
            raise OSError(held.errno, held.strerror, str(self._recipe.target))
        if held:
            raise held

    def _add_stream(self, stream: Any, first: Any) -> None:
        if stream.index == self._reader.stream.index:
            self._video = self._add_video(stream, self._converted(first))
        elif stream.index in self._recipe.copies:
            pre_roll = 0 if self._muxer == "avi" else _PRE_ROLL
            self._copies[stream.index] = TrackCopy(self._output, stream, self._start, pre_roll)
        else:
            return
        self.copied.append(stream.index)

    def _add_video(self, source: Any, first: Any) -> Any:
        recipe = self._recipe
        first_field = self._inventory.first_field if self._inventory.is_interlaced else None
        options = options_for(recipe.encoder, self._muxer, first, first_field, recipe.lossless)
        if siting := self._inventory.chroma_siting:
            options["chroma_sample_location"] = siting
        stream = self._output.add_stream(recipe.encoder, self._reader.rate, options)
        stream.width, stream.height, stream.pix_fmt = first.width, first.height, recipe.pixel_format
        stream.disposition, encoder = source.disposition.value, stream.codec_context
        stream.time_base = encoder.time_base = self._time_base
        stream.metadata.update(worth_keeping(source.metadata))
        if recipe.encoder == "libvpx-vp9" and has_alpha(first.format):
            stream.metadata["alpha_mode"] = "1"
        if source.sample_aspect_ratio:
            encoder.sample_aspect_ratio = source.sample_aspect_ratio
        for tag in COLOUR_TAGS:
            setattr(encoder, tag, getattr(first, tag))
        encoder.field_order = source.codec_context.field_order
        if self._inventory.is_interlaced:
            flags = self._av.codec.context.Flags
            encoder.flags |= flags.interlaced_dct | flags.interlaced_me
        if (matrix := first.side_data.get("DISPLAYMATRIX")) is not None:
            stream.set_display_matrix(np.frombuffer(bytes(matrix), np.int32).tolist())
        return stream

    def _converted(self, frame: Any) -> Any:
        """To the encoder's layout, with the tag for the colour matrix that goes with it."""
        pixel_format = self._av.VideoFormat(self._recipe.pixel_format)
        if not is_rgb(pixel_format) and (is_rgb(frame.format) or is_grey(frame.format)):
            frame.colorspace = UNSPECIFIED
        frame = frame.reformat(format=pixel_format)
        if is_rgb(pixel_format):
            frame.colorspace = RGB_MATRIX
        return frame

    def _mux_frames(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, 0) or packet.duration
            self._output.mux(packet)
