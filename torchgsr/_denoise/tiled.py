"""Denoising as a task for the tiler: one noise model and one plan for all the tiles."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._core.context import Context
from .._measure.analysis import Analysis
from .._measure.decisions import TileDecisions
from .._measure.impulses import mark_impulses
from .._measure.phase import phase_stages
from .._measure.signal import Signal
from .._noise.model import NoiseModel
from .._recording.recorder import record_better_noise, record_denoising
from .._tiles.shading import model_in
from .._tiles.tiling import Tile
from .denoising import Inpaint, denoise
from .plan import decide_for_tiles
from .stacks import measured_for_tiles

# Planes, rows and columns that are read round a tile, for its patches to find their matches in.
_HALOS = {"image": (0, 32, 32), "video": (6, 16, 16), "volume": (6, 6, 6)}


@dataclass(frozen=True)
class TiledDenoising:
    inpaint: Inpaint
    model: NoiseModel | None = None
    decisions: TileDecisions | None = None

    def halo(self, content: str) -> tuple[int, ...]:
        return _HALOS[content]

    def planned(self, sample: Signal, context: Context) -> "TiledDenoising":
        if sample.is_complex:
            sample, _ = phase_stages(sample)[0](sample)
        model, stack = sample.model, None
        if is_measured := sample.sigma is None and model is None:
            sample = mark_impulses(sample).filled() if sample.hot_pixels else sample
            model = Analysis.of_distinct_planes(sample).model()
        if sample.content != "image":
            stack = measured_for_tiles(sample, model, context)
        model = model if stack is None else stack.model
        if stack is not None and stack.is_measured and stack.refit:
            record_better_noise(model, sample.place)
        analysis = replace(Analysis.of(replace(sample, model=model)), is_measured=is_measured)
        decisions = decide_for_tiles(analysis, context)
        if stack is not None:
            decisions = decisions._replace(
                is_fixed=stack.camera.is_fixed, has_frozen_noise=stack.has_frozen_noise
            )
        return replace(self, model=model, decisions=decisions)

    def restore(self, signal: Signal, tile: Tile, context: Context) -> Tensor:
        assert self.decisions is not None
        decisions = self.decisions._replace(origin=tuple(part.start for part in tile.with_halo))
        signal = replace(signal, model=model_in(self.model, tile), decisions=decisions)
        result = denoise(signal, context, self.inpaint)
        if tile.core == tuple(slice(0, length) for length in tile.size):
            record_denoising(signal, result, context, result.dtype)
        return result
