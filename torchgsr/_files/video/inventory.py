"""All that a video file has. An output's inventory, set against its input's, shows what is lost."""

import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

from .headers import header_of
from .planes import UNSPECIFIED, bits_of, has_alpha, is_full_range, is_grey, is_rgb
from .reading import Reader, opened
from .tags import Tags, without_history, worth_keeping

Properties = set[tuple[str, Any]]  # Each is what a warning calls it, and a value.

_TAG = "the tag "
_OUT_OF_SYNC = 0.04  # Seconds, the limit of EBU R 37.
_FIRST_FIELDS = {2: "top", 3: "bottom", 4: "top", 5: "bottom"}  # By FFmpeg's AVFieldOrder.
_SIDE_DATA = {
    "A53_CC": "the closed captions",
    "AFD": "the active format",
    "AMBIENT_VIEWING_ENVIRONMENT": "the HDR viewing environment",
    "CONTENT_LIGHT_LEVEL": "the HDR light levels",
    "DISPLAYMATRIX": "the rotation",
    "DOVI_METADATA": "the Dolby Vision HDR data",
    "DOVI_RPU_BUFFER": "the Dolby Vision HDR data",
    "DYNAMIC_HDR_PLUS": "the HDR10+ data",
    "DYNAMIC_HDR_VIVID": "the HDR Vivid data",
    "ICC_PROFILE": "the colour profile",
    "MASTERING_DISPLAY_METADATA": "the HDR mastering data",
    "S12M_TIMECODE": "the frames' timecodes",
    "SEI_UNREGISTERED": "the camera's private data",
    "SPHERICAL": "the spherical projection",
    "STEREO3D": "the stereo layout",
}
_ALWAYS_THERE = "PANSCAN", "GOP_TIMECODE"  # MPEG-2's decoder makes these for any clip.
_CONTAINER_SIDE_DATA = {
    "DOVI configuration record": _SIDE_DATA["DOVI_METADATA"],
    "Frame Cropping": "the crop that players apply",
}
# FFmpeg hands these on to each frame, or they describe only one encoding.
_NOT_OF_THE_CONTAINER = re.compile(
    "Display Matrix|Stereo 3D|Spherical|Mastering|Content light|ICC|Ambient|EXIF|3D Ref|CPB|Palette"
)
_ENCODERS_NOTES = b"x264", b"x265", b"Lavc"


@dataclass(frozen=True)
class Track:
    name: str
    properties: Properties
    lag: float | None  # Seconds from the last frame to its own end. `None` if it has no packets.


@dataclass(frozen=True)
class Inventory:
    times: list[int]  # When each frame is shown, and then when the last one ends.
    time_base: Fraction
    is_interlaced: bool  # By the flags of its frames.
    first_field: str | None  # "top" or "bottom", if its header says that it is interlaced.
    chroma_siting: str | None  # FFmpeg's name for it, unless it is the usual one.
    pixel_properties: Properties  # Without one of these the picture itself changes.
    properties: Properties
    tracks: dict[int, Track]  # By stream index.

    @property
    def count(self) -> int:
        return len(self.times) - 1

    @classmethod
    def of(cls, source: Path | BinaryIO) -> "Inventory":
        """It decodes every frame, so it finds any damage."""
        ends: dict[int, Fraction] = {}

        def note_end(packet: Any) -> None:
            if packet.size and packet.pts is not None and not packet.is_discard:
                ends[packet.stream.index] = (packet.pts + (packet.duration or 0)) * packet.time_base

        with opened(source) as reader:
            header, stamps, shapes, is_interlaced = header_of(reader.stream), [], set(), False
            properties = _properties_of_file(reader, header.side_data)
            for frame in reader.frames(note_end):
                stamps.append(frame.pts)
                shapes.add((frame.width, frame.height, frame.format.name.replace("yuvj", "yuv")))
                properties |= _properties_of_frame(frame)
                is_interlaced |= frame.interlaced_frame
            if not stamps:
                raise ValueError("it is truncated or damaged: it holds no whole frame")
            if len(shapes) > 1:
                raise ValueError("its frames change size or format, so they make no clip")
            if siting := _effective_siting(header.chroma_siting, frame.format):
                properties.add(("the siting of its chroma samples", siting))
            times, last = _times(reader, stamps, frame.duration)
            time_base = reader.stream.time_base
            lags = {index: float(end - last * time_base) for index, end in ends.items()}
            return cls(
                times,
                time_base,
                is_interlaced,
                _FIRST_FIELDS.get(reader.stream.codec_context.field_order),
                siting,
                _pixel_properties(frame),
                properties,
                _tracks(reader, lags),
            )

    def lost_in(self, new: "Inventory", copied: list[int]) -> list[str]:
        """`copied` has, for each stream of the new file, its index in this one."""
        kept = new.pixel_properties | new.properties
        lost = _names((self.pixel_properties | self.properties) - kept)
        if not self._keeps_interlacing_in(new):
            lost.append("the interlacing")
        if not self._keeps_times_in(new):
            lost.append("the times of its frames")
        copies = dict(zip(copied, new.tracks.values(), strict=False))
        for index, track in self.tracks.items():
            if (copy := copies.get(index)) is None or (copy.lag is None and track.lag is not None):
                lost.append(track.name)
                continue
            lost += _names(track.properties - copy.properties, f" of {track.name}")
            if abs((copy.lag or 0) - (track.lag or 0)) > _OUT_OF_SYNC:
                lost.append(f"the sync of {track.name}")
        return lost

    def _keeps_interlacing_in(self, new: "Inventory") -> bool:
        if self.first_field and new.first_field not in (None, self.first_field):
            return False
        return new.is_interlaced or not (self.is_interlaced or self.first_field != new.first_field)

    def _keeps_times_in(self, new: "Inventory") -> bool:
        """To a quarter of an average frame."""
        old, found = (
            [(time - one.times[0]) * float(one.time_base) for time in one.times]
            for one in (self, new)
        )
        errors = (abs(a - b) for a, b in zip(old, found, strict=True))
        return max(errors) < old[-1] / self.count / 4


def _names(properties: Properties, owner: str = "") -> list[str]:
    """With the tags in one phrase."""
    names = sorted({name for name, _ in properties})
    tags = [name.removeprefix(_TAG) for name in names if name.startswith(_TAG)]
    names = [name for name in names if not name.startswith(_TAG)]
    names += [f"the tags {', '.join(tags)}" if len(tags) > 1 else _TAG + tag for tag in tags[:1]]
    return [name + owner for name in names]


def _times(reader: Reader, stamps: list[int | None], last_duration: int) -> tuple[list[int], int]:
    """`Inventory.times`, mended so that they rise; and the last frame's time before that."""
    period = max(round(1 / reader.rate / reader.stream.time_base), 1)
    known = [stamp for stamp in stamps if stamp is not None]
    if len(known) < len(stamps):
        known = [(known or [0])[0] + number * period for number in range(len(stamps))]
    elif reader.container.format.name == "avi":
        # AVI has only times of decoding. FFmpeg guesses those of showing, late and out of order.
        delay = min(known) - (reader.first_dts or 0)
        known = [stamp - delay for stamp in sorted(known)]
    elif not reader.is_broadcast:
        known.sort()
    times = known[:1]
    for before, after in pairwise(known):  # Where two recordings are joined, the clock jumps back.
        times.append(times[-1] + (after - before if after > before else period))
    return [*times, times[-1] + (last_duration or period)], known[-1]


def _pixel_properties(frame: Any) -> Properties:
    pixel_format = frame.format
    properties: Properties = {("the bit depth", bits) for bits in range(bits_of(pixel_format))}
    properties.add(("the range of its levels", is_full_range(frame)))
    if has_alpha(pixel_format):
        properties.add(("the alpha channel", True))
    if is_rgb(pixel_format):
        properties.add(("its RGB, which becomes YUV", True))
    if not is_grey(pixel_format):
        sides = {"rows": pixel_format.chroma_height(4), "columns": pixel_format.chroma_width(4)}
        samples = ((axis, n) for axis, count in sides.items() for n in range(count))
        properties |= {("the resolution of its colours", sample) for sample in samples}
    return properties


def _effective_siting(siting: str | None, pixel_format: Any) -> str | None:
    """It matters only along an axis that has fewer chroma samples than pixels."""
    if is_grey(pixel_format) or pixel_format.chroma_width(2) == 2:
        return None
    if pixel_format.chroma_height(2) == 2:
        return "center" if siting in ("center", "top", "bottom") else None
    return siting


def _properties_of_frame(frame: Any) -> Properties:
    tags = {"the colour primaries": frame.color_primaries, "the transfer curve": frame.color_trc}
    if not (is_rgb(frame.format) or is_grey(frame.format)):
        tags["the colour matrix"] = frame.colorspace
    properties: Properties = {(name, value) for name, value in tags.items() if value != UNSPECIFIED}
    for kind, data in frame.side_data.items():
        is_note = kind.name == "SEI_UNREGISTERED" and bytes(data)[16:20] in _ENCODERS_NOTES
        if not (is_note or kind.name in _ALWAYS_THERE):
            name = _SIDE_DATA.get(kind.name, f"the side data {kind.name}")
            properties.add((name, frame.rotation if kind.name == "DISPLAYMATRIX" else True))
    return properties


def _properties_of_file(reader: Reader, side_data: list[str]) -> Properties:
    properties = _properties_of_tags(reader.container.metadata)
    for name in side_data:
        if not _NOT_OF_THE_CONTAINER.match(name):
            properties.add((_CONTAINER_SIDE_DATA.get(name, f"the side data {name}"), True))
    if (shape := reader.stream.sample_aspect_ratio) and shape != 1:
        properties.add(("the shape of its pixels", round(float(shape), 2)))
    for number, chapter in enumerate(reader.container.chapters()):
        start = round(chapter["start"] * chapter["time_base"], 1)
        properties.add(("the chapters", (number, start)))
        tags = _properties_of_tags(chapter["metadata"])
        properties |= {("the chapters' titles", (number, tag)) for tag in tags}
    return properties


def _properties_of_tags(tags: Tags) -> Properties:
    texts = {key.lower(): without_history(text) for key, text in worth_keeping(tags).items()}
    return {(_TAG + key, text.strip()) for key, text in texts.items() if text}


def _tracks(reader: Reader, lags: dict[int, float]) -> dict[int, Track]:
    tracks, streams = {}, list(reader.container.streams)
    of_file = _properties_of_tags(reader.container.metadata)
    for stream in streams:
        alike = [one.index for one in streams if one.type == stream.type]
        flags = [flag.name for flag in stream.disposition]
        name = f"{stream.type} track {alike.index(stream.index) + 1}"
        name = "the cover picture" if "attached_pic" in flags else name
        properties = _properties_of_tags(stream.metadata) - of_file
        if len(alike) == 1 and stream.type != "subtitle":  # It plays in any case.
            flags.append("default")
        properties |= {(f"the flag {flag}", True) for flag in flags}
        if not _is_made_by_muxer(stream, reader):
            tracks[stream.index] = Track(name, properties, lags.get(stream.index))
    return tracks


def _is_made_by_muxer(stream: Any, reader: Reader) -> bool:
    """MP4 keeps chapters and the timecode in tracks, which FFmpeg also shows as what they are."""
    if stream.type != "data":
        return False
    is_chapters = stream.name == "bin_data" and reader.container.chapters()
    return bool(is_chapters or "timecode" in stream.metadata)
