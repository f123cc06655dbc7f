"""How coarsely a video file was quantised, where FFmpeg's decoder says so."""

import math
import statistics
from itertools import islice
from pathlib import Path
from typing import Any

from .reading import opened

_FRAMES, _BLOCKS = 30, 64  # That are looked at.
# From a codec's parameter to its step in 8-bit levels. VP9's table is nearly this curve.
_STEPS = {
    "MPEG2": lambda qp, extra_bits: qp,  # Also MPEG-1, MPEG-4 and H.263.
    "H264": lambda qp, extra_bits: 0.625 * 2 ** (qp / 6 - extra_bits),
    "VP9": lambda qp, extra_bits: 2.3 * 2 ** (qp / 41),
}


def quantiser_step(path: Path) -> float | None:
    """The geometric mean of the least and the median step: frames are predicted from the finest."""
    with opened(path) as reader:
        reader.decoder.options["export_side_data"] = "venc_params"
        found = map(_step_of, islice(reader.frames(), _FRAMES))
        steps = [step for step in found if step]
    return math.sqrt(min(steps) * statistics.median(steps)) if steps else None


def _step_of(frame: Any) -> float | None:
    parameters = frame.side_data.get("VIDEO_ENC_PARAMS")
    if parameters is None or (step := _STEPS.get(parameters.codec_type.name)) is None:
        return None
    numbers = range(0, parameters.nb_blocks, parameters.nb_blocks // _BLOCKS + 1)
    changes = [parameters.block_params(number).delta_qp for number in numbers]
    qp = parameters.qp + statistics.fmean(changes or [0])
    return float(step(qp, frame.format.components[0].bits - 8)) if qp > 0 else None
