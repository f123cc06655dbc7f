"""A frame's pixels as NumPy arrays, one for each component."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG. 0 is unspecified.


class Picture(NamedTuple):
    frame: Any  # It carries flags and side data on to the encoder, which gets its memory too.
    planes: list[np.ndarray]  # So these are copies.

    @classmethod
    def of(cls, frame: Any) -> "Picture":
        frame = _planar(frame)
        return cls(frame, [plane.copy() for plane in _views(frame)])

    @property
    def bits(self) -> int:
        return bits_of(self.frame.format)

    def frame_with(self, planes: list[np.ndarray]) -> Any:
        self.frame.make_writable()
        for own, values in zip(_views(self.frame), planes, strict=True):
            own[:] = values.clip(max=2**self.bits - 1)
        return self.frame


class Pictures:
    """A clip that is decoded once, in order. It holds only the pictures that are still wanted."""

    def __init__(self, frames: Iterator[Any]) -> None:
        self._frames, self._held, self._first = frames, deque[Picture](), 0

    def between(self, start: int, stop: int) -> list[Picture]:
        while self._first + len(self._held) < stop or self._first < start:
            if self._first < start and self._held:
                self._held.popleft()
                self._first += 1
            else:
                self._held.append(Picture.of(next(self._frames)))
        return list(self._held)[start - self._first : stop - self._first]


def bits_of(layout: Any) -> int:
    return int(max(component.bits for component in layout.components))


def has_alpha(layout: Any) -> bool:
    return any(component.is_alpha for component in layout.components)


def is_grey(layout: Any) -> bool:
    return len(layout.components) - has_alpha(layout) == 1 and not layout.has_palette


def is_rgb(layout: Any) -> bool:
    return bool(layout.is_rgb or layout.has_palette)


def is_full_range(frame: Any) -> bool:
    """Where a file does not say, FFmpeg takes only YUV for limited."""
    layout = frame.format
    is_implied = is_grey(layout) or is_rgb(layout) or layout.name.startswith("yuvj")
    return bool(frame.color_range == FULL_RANGE if frame.color_range else is_implied)


def _planar(frame: Any) -> Any:
    """The frame with a plane of little-endian integers for each component."""
    layout, bits = frame.format, bits_of(frame.format)
    frame.color_range = FULL_RANGE if is_full_range(frame) else frame.color_range
    planes = {component.plane for component in layout.components}
    is_float = "f16" in layout.name or bits > 16
    is_odd = layout.has_palette or layout.is_big_endian or layout.is_bit_stream or is_float
    if len(planes) == len(layout.components) and not is_odd:
        return frame
    depth, alpha = "" if bits <= 8 else f"{min(bits + bits % 2, 16)}le", "a" * has_alpha(layout)
    if is_grey(layout) and not alpha:
        return frame.reformat(format=f"gray{depth}")
    if is_grey(layout) or is_rgb(layout):
        return frame.reformat(format=f"gbr{alpha}p{depth}")
    halved = layout.chroma_height(2) == 1, layout.chroma_width(2) == 1
    sampling = {(True, True): 420, (False, True): 422}.get(halved, 444)
    return frame.reformat(format=f"yuv{alpha}{sampling}p{depth}")


def _views(frame: Any) -> list[np.ndarray]:
    dtype = np.dtype("u1" if bits_of(frame.format) <= 8 else "<u2")
    rows = (np.frombuffer(plane, dtype).reshape(plane.height, -1) for plane in frame.planes)
    return [own[:, : plane.width] for own, plane in zip(rows, frame.planes, strict=True)]
