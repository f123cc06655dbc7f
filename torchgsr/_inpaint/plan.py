"""How each image of a batch is filled, decided from its holes before any work."""

from dataclasses import replace

import torch
import torch.nn.functional as F

from .._core.context import Context
from .._core.plan import Plan
from .._denoise.execute import PlannedPiece
from .._denoise.stages import take_as_white
from .._measure.analysis import Analysis
from .._measure.signal import Piece, Signal
from .._presets import paper
from ..ops._bayer import are_bayer
from ..ops._device import has_values, read
from ..ops._subspace import MANY_BANDS
from .filling import Filling, cut_tiles, guess_colours, guess_holes

_CELL = 8  # About a patch's side.
_FEW_HOLES = 0.7  # If under this share of cells have a hole, only the groups at holes are filtered.
_LEAST_TO_TILE = 192**2  # Pixels. Smaller images go together, whole.


def plan_filling(analysis: Analysis, context: Context) -> list[PlannedPiece]:
    layouts = {layout for layout in analysis.layouts if layout.has_holes}
    readings = {layout: _readings_of(analysis.laid_out(layout)) for layout in layouts}
    _, channels, depth, height, width = analysis.given.images.shape
    planned = []
    for image, layout in enumerate(analysis.layouts):
        if not layout.has_holes:
            planned.append(PlannedPiece(Piece(image), layout, Plan(layout.stages)))
            continue
        highest_level, missing, touched, is_bayer = readings[layout][image]
        row = paper.inpainting_row(missing) if paper.is_paper(context.settings) else None
        only_at_holes = row is None and touched < _FEW_HOLES
        is_tiled = only_at_holes and depth == 1 and height * width > _LEAST_TO_TILE
        stages = [*layout.stages, *[take_as_white] * bool(analysis.noises)]
        stages += [*[cut_tiles] * is_tiled, guess_holes]
        schedule = Filling(highest_level > 0, only_at_holes, row)
        if is_bayer and row is None:
            stages, schedule = [*stages, guess_colours], replace(schedule, task="demosaic")
        alone = is_tiled or channels >= MANY_BANDS
        planned.append(PlannedPiece(Piece(image), layout, Plan(tuple(stages), schedule), alone))
    return planned


def _readings_of(signal: Signal) -> list[list[float]]:
    """Each image's highest level, share of holes, share of cells with one, and Bayer pattern."""
    levels = signal.sigma if signal.noise is None else signal.noise.levels
    observed = signal.observed
    assert levels is not None and observed is not None
    holes = ~observed.all(1) if observed.shape[1] > 1 else ~observed[:, 0]
    height, width = holes.shape[-2:]
    padded = F.pad(holes.to(torch.uint8), (0, -width % _CELL, 0, -height % _CELL))
    cells = padded.unflatten(2, (-1, _CELL)).amax(3).unflatten(3, (-1, _CELL)).amax(4)
    seen, touched = (one.flatten(1).float().mean(1) for one in (observed, cells))
    readings = torch.stack([levels.flatten(1).amax(1), 1 - seen, touched, are_bayer(observed)], 1)
    return read(readings) if has_values(readings) else [[1, 1, 1, 0]] * len(readings)  # type: ignore[no-any-return]
