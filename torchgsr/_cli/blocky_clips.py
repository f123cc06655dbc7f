"""A codec's blocks differ from frame to frame, so they are removed as a clip's noise is."""

from dataclasses import dataclass, replace

import numpy as np

from .._files.video.quantisers import quantiser_step
from .._inputs.images import array_batch
from .._inputs.warning import warn
from .._measure.analysis import Analysis
from .._measure.signal import Signal
from .._noise.video_blocks import CHROMA_SHARE, level_of_edges, level_of_step
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .stack_tasks import StackDenoising
from .stacks import Stacking
from .tasks import Request


@dataclass
class BlockyClip:
    is_asked: bool  # False for `denoise`, which takes out blocks only if they outweigh the noise.
    # Luma's, once its plane has been seen. `None` leaves the clip to `denoise`.
    level: float | None = None

    def plan(self, stacking: Stacking, source: Source, request: Request, bits: int) -> Tiler:
        sample, task = source.sample(), stacking.task
        assert isinstance(task, StackDenoising)
        if request.page == 0 and task.sigma is None:
            self.level = self._measured(sample, request, 2.0 ** (bits - 8))
        if self.level is None:
            return stacking.planned(source, request, sample)
        task = replace(task, sigma=self.level * (CHROMA_SHARE if request.page else 1))
        # Blocks that a codec copies do repeat from frame to frame, which would raise a doubt.
        return replace(stacking, task=task).planned(source, request, sample).without_doubts()

    def _measured(self, sample: np.ndarray, request: Request, unit: float) -> float | None:
        of_edges = level_of_edges(np.asarray(sample[..., 0], np.float32) / unit)
        if not (of_edges or self.is_asked):
            return None
        step = quantiser_step(request.source)
        level = unit * max(of_edges, level_of_step(step or 0))
        if not self.is_asked and level < _noise_level(sample):
            return None
        if level:
            request.tell(f"its coding's blocks and ringing call for a sigma of {level:.3g}")
        else:
            warn(
                "no blocks show in this clip, so it is only encoded again; try denoise with --sigma"
            )
        return level


def _noise_level(sample: np.ndarray) -> float:
    batch = array_batch(sample, "DHWC", "video")
    signal = Signal(batch.pixels, batch.work_dtype, content="video")
    return float(Analysis.of(signal, is_logged=False).white_levels()[0].mean())
