"""The encoders, and their options."""

import struct
from fractions import Fraction
from typing import Any

# In order of choice, with their options for a small loss.
_SMALL_LOSS: dict[str, dict[str, str]] = {
    "libx264": {"crf": "12"},
    "libx265": {"crf": "12"},
    "libvpx-vp9": {"crf": "10", "b": "0"},
    "ffv1": {},
    "png": {},  # These two are for alpha and odd sizes in QuickTime, which has no FFV1.
    "prores_ks": {},
}
_NO_LOSS = {
    "libx264": {"qp": "0"},
    "libx265": {},
    "libvpx-vp9": {"lossless": "1"},
    "ffv1": {},
    "png": {},
}
_ONLY = {"webm": ("libvpx-vp9",), "avi": ("ffv1", "libx264")}
_X265_LEAST_WIDTH = 64  # It takes narrower frames, but then corrupts the memory.
# What x264 and x265 call the mastering display and the light levels.
_HDR_KEYS = {"libx264": ("mastering-display", "cll"), "libx265": ("master-display", "max-cll")}


def encoders_for(muxer: str, width: int, lossless: bool) -> list[str]:
    able = _NO_LOSS if lossless else _SMALL_LOSS
    names = _ONLY.get(muxer, able)
    return [name for name in names if name != "libx265" or width >= _X265_LEAST_WIDTH]


def options_for(
    encoder: str, muxer: str, frame: Any, first_field: str | None, lossless: bool
) -> dict[str, str]:
    options = dict((_NO_LOSS if lossless else _SMALL_LOSS)[encoder])
    if muxer == "avi":  # It has no times of showing, so frames must stay in order.
        options["bf"] = "0"
    if encoder in _HDR_KEYS:
        found = zip(_HDR_KEYS[encoder], (_mastering(frame), _light_levels(frame)), strict=True)
        own = [f"{key}={value}" for key, value in found if value]
        if encoder == "libx265":
            own += ["log-level=none", f"lossless={lossless:d}"]
        elif first_field == "bottom":  # Otherwise its first frame says top.
            own.append("bff=1")
        options[f"{encoder.removeprefix('lib')}-params"] = ":".join(own)
    return options


def _mastering(frame: Any) -> str | None:
    """From FFmpeg's AVMasteringDisplayMetadata: ten fractions and two flags."""
    if (data := frame.side_data.get("MASTERING_DISPLAY_METADATA")) is None:
        return None
    *parts, has_primaries, has_luminance = struct.unpack_from("22i", bytes(data))
    if not (has_primaries and has_luminance and all(parts[1::2])):
        return None
    *colours, least, most = map(Fraction, parts[::2], parts[1::2])
    steps = [round(50_000 * value) for value in colours]  # The units of SMPTE ST 2086.
    red, green, blue, white = (f"({x},{y})" for x, y in zip(steps[::2], steps[1::2], strict=True))
    return f"G{green}B{blue}R{red}WP{white}L({round(10_000 * most)},{round(10_000 * least)})"


def _light_levels(frame: Any) -> str | None:
    data = frame.side_data.get("CONTENT_LIGHT_LEVEL")
    return None if data is None else "{},{}".format(*struct.unpack_from("2I", bytes(data)))
