"""Video files: H.264 with sound, as a camera would write it, and coarse ones."""

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from numpy.typing import NDArray

_RATE, _SOUND_RATE = 25, 8000


def write_clip(
    path: Path,
    frames: NDArray[Any],
    layout: str = "yuv420p",
    rotation: int = 0,
    times: Sequence[int] | None = None,
    quality: int = 18,
) -> None:
    """`(T, H, W, 3)` bytes, whose `times` count 25ths of a second. Quality 0 is exact."""
    times = range(len(frames)) if times is None else times
    with av.open(path, "w") as container:
        # With AVX-512, x264 would otherwise encode the same frames differently each time.
        options = {"crf": str(quality), "x264-params": "cpu-independent=1"}
        video: Any = container.add_stream("libx264", _RATE, options)
        video.height, video.width, video.pix_fmt = *frames.shape[1:3], layout
        context = video.codec_context
        context.color_range = 1  # Limited, and BT.601 for the rest.
        context.colorspace = context.color_primaries = context.color_trc = 6
        if rotation:
            video.set_display_rotation(rotation)
        audio: Any = container.add_stream("aac", _SOUND_RATE, layout="mono")
        for pixels, time in zip(frames, times, strict=True):
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24")
            frame.pts, frame.time_base = int(time), Fraction(1, _RATE)
            container.mux(video.encode(frame))
        tone = np.sin(np.arange((times[-1] + 1) * _SOUND_RATE // _RATE, dtype="f4"))[None] / 4
        sound = av.AudioFrame.from_ndarray(tone, "fltp", "mono")
        sound.sample_rate, sound.pts = _SOUND_RATE, 0
        container.mux([*audio.encode(sound), *audio.encode(), *video.encode()])


def write_coarse_clip(path: Path, frames: NDArray[Any], codec: str, quantiser: int) -> NDArray[Any]:
    """From `(T, H, W, 3)` bytes. Returns the luma that was encoded."""
    planar = [av.VideoFrame.from_ndarray(one, "rgb24").reformat(format="yuv420p") for one in frames]
    with av.open(path, "w") as container:
        options = dict.fromkeys(("qmin", "qmax"), str(quantiser))
        video: Any = container.add_stream(codec, _RATE, options)
        video.height, video.width = frames.shape[1:3]
        for frame in *planar, None:
            container.mux(video.encode(frame))
    return np.stack([one.to_ndarray()[: one.height] for one in planar])


def audio_packets(path: Path) -> list[tuple[bytes, float]]:
    with av.open(path) as container:
        packets = (packet for packet in container.demux(audio=0) if packet.size)
        return [(bytes(one), float(one.pts * one.time_base)) for one in packets]  # type: ignore[operator]
