"""A frame's pixels as NumPy arrays, one for each component."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# FFmpeg's numbers in colour tags. For the range, unspecified is 0.
FULL_RANGE, RGB_MATRIX, UNSPECIFIED = 2, 0, 2


class PlanarFrame(NamedTuple):
    frame: Any  # It is overwritten with the result, so that its flags reach the encoder.
    planes: list[np.ndarray]  # Copies, since later tiles still read them as their halo.

    @classmethod
    def of(cls, frame: Any) -> "PlanarFrame":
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


class FrameWindow:
    """A clip that is decoded once, in order. It holds only the frames that are still wanted."""

    def __init__(self, frames: Iterator[Any]) -> None:
        self._frames, self._held, self._first = frames, deque[PlanarFrame](), 0

    def between(self, start: int, stop: int) -> list[PlanarFrame]:
        while self._first + len(self._held) < stop or self._first < start:
            if self._first < start and self._held:
                self._held.popleft()
                self._first += 1
            else:
                self._held.append(PlanarFrame.of(next(self._frames)))
        return list(self._held)[start - self._first : stop - self._first]


def bits_of(pixel_format: Any) -> int:
    return int(max(component.bits for component in pixel_format.components))


def has_alpha(pixel_format: Any) -> bool:
    return any(component.is_alpha for component in pixel_format.components)


def is_grey(pixel_format: Any) -> bool:
    colours = len(pixel_format.components) - has_alpha(pixel_format)
    return colours == 1 and not pixel_format.has_palette


def is_rgb(pixel_format: Any) -> bool:
    return bool(pixel_format.is_rgb or pixel_format.has_palette)


def is_full_range(frame: Any) -> bool:
    """Where a file does not say, FFmpeg takes only YUV for limited."""
    pixel_format = frame.format
    is_implied = (
        is_grey(pixel_format) or is_rgb(pixel_format) or pixel_format.name.startswith("yuvj")
    )
    return bool(frame.color_range == FULL_RANGE if frame.color_range else is_implied)


def _planar(frame: Any) -> Any:
    """The frame with a plane of little-endian integers for each component."""
    pixel_format, bits = frame.format, bits_of(frame.format)
    frame.color_range = FULL_RANGE if is_full_range(frame) else frame.color_range
    planes = {component.plane for component in pixel_format.components}
    is_float = "f16" in pixel_format.name or bits > 16
    is_unusual = (
        pixel_format.has_palette
        or pixel_format.is_big_endian
        or pixel_format.is_bit_stream
        or is_float
    )
    if len(planes) == len(pixel_format.components) and not is_unusual:
        return frame
    depth = "" if bits <= 8 else f"{min(bits + bits % 2, 16)}le"
    alpha = "a" * has_alpha(pixel_format)
    if is_grey(pixel_format) and not alpha:
        return frame.reformat(format=f"gray{depth}")
    if is_grey(pixel_format) or is_rgb(pixel_format):
        return frame.reformat(format=f"gbr{alpha}p{depth}")
    halved = pixel_format.chroma_height(2) == 1, pixel_format.chroma_width(2) == 1
    sampling = {(True, True): 420, (False, True): 422}.get(halved, 444)
    return frame.reformat(format=f"yuv{alpha}{sampling}p{depth}")


def _views(frame: Any) -> list[np.ndarray]:
    dtype = np.dtype("u1" if bits_of(frame.format) <= 8 else "<u2")
    rows = (np.frombuffer(plane, dtype).reshape(plane.height, -1) for plane in frame.planes)
    return [own[:, : plane.width] for own, plane in zip(rows, frame.planes, strict=True)]
