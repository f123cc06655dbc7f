"""Inpainting, from top to bottom: measure, plan, fill the holes, and then remove the noise."""

from collections.abc import Sequence
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._noise.model import NoiseModel
from .._presets import paper
from ..ops._bayer import are_bayer
from ..ops._device import has_values, read
from ..ops._pyramid import fill_holes
from ..ops._subspace import MANY_BANDS
from .execute import execute_all
from .filling import Filling, cut_tiles, guess_colours, guess_holes
from .job import Job
from .plan import Plan, Task
from .signal import Piece, Signal
from .stages import take_as_white
from .survey import Layout, Survey
from .windows import denoise_surveyed

_CELL = 8  # About a patch's side.
_SPARSE = 0.7  # Where fewer cells than this have a hole, only the groups at holes are filtered.
_LEAST_TO_TILE = 192**2  # Pixels. Smaller images go together, whole.


def inpaint(
    given: Signal, model: NoiseModel | None, job: Job, has_alpha: Sequence[bool] = ()
) -> Tensor:
    images, observed = given.images, given.observed
    assert observed is not None
    is_bayer = read(are_bayer(observed)) if observed.shape[1] == 3 else [False]
    if any(is_bayer) and not paper.is_paper(job.settings) and _is_one_sensor(given, model):
        return _inpaint_mosaics(given, model, job, is_bayer)
    if given.sigma is None:
        survey = Survey.of(given.with_images(fill_holes(images, observed)), model, has_alpha)
    else:
        layouts = [Layout(alpha, has_holes=True) for alpha in has_alpha or [False] * len(images)]
        survey = Survey(given, layouts, {})
    tasks = plan_filling(survey, job)
    # The paper's passes remove white noise by themselves.
    if given.sigma is not None and (paper.is_paper(job.settings) or not read(given.sigma.any(), 1)):
        return execute_all(tasks, survey, job)

    filled = execute_all(tasks, survey, job.part(0.5, lambda x: x))
    survey = replace(survey, given=given.with_images(images.where(observed, filled)))
    return denoise_surveyed(survey, job.part(0.5, lambda x: x))


def _is_one_sensor(given: Signal, model: NoiseModel | None) -> bool:
    """Whether there is noise, of a kind that one plane of raw values can have."""
    if given.sigma is not None:
        return bool(read(given.sigma.any()))
    return model is None or len(model.levels) == 1


def _inpaint_mosaics(
    given: Signal, model: NoiseModel | None, job: Job, is_bayer: list[bool]
) -> Tensor:
    """Interpolation would spread the noise and colour it, so it is removed from the raw values."""
    images, observed, sigma = given.images, given.observed, given.sigma
    assert observed is not None
    if not all(is_bayer):
        parts = (given.take([Piece(n)]) for n in range(len(images)))
        return job.observer.show(
            torch.cat([inpaint(one, model, job.part(1 / len(images))) for one in parts])
        )
    if sigma is not None and sigma.shape[1] > 1:
        sigma = (sigma * observed).sum(1, keepdim=True)
    raw = Signal(images.where(observed, 0).sum(1, keepdim=True), given.dtype, sigma)
    clean = denoise_surveyed(Survey.of(raw, model), job.part(0.3)).expand_as(images)
    given = replace(given, images=clean, sigma=images.new_zeros(len(images), 1, 1, 1, 1))
    return inpaint(given, None, job.part(0.7, lambda x: x))


def plan_filling(survey: Survey, job: Job) -> list[Task]:
    layouts = {layout for layout in survey.layouts if layout.has_holes}
    facts = {layout: _read_facts(survey.laid_out(layout)) for layout in layouts}
    _, channels, depth, height, width = survey.given.images.shape
    tasks = []
    for image, layout in enumerate(survey.layouts):
        if not layout.has_holes:
            tasks.append(Task(Piece(image), Plan(layout)))
            continue
        loudest, missing, touched, is_bayer = facts[layout][image]
        row = paper.inpainting_row(missing) if paper.is_paper(job.settings) else None
        is_sparse = row is None and touched < _SPARSE
        is_tiled = is_sparse and depth == 1 and height * width > _LEAST_TO_TILE
        stages = (take_as_white,) * bool(survey.noises) + (cut_tiles,) * is_tiled
        stages, schedule = (*stages, guess_holes), Filling(loudest > 0, is_sparse, row)
        if is_bayer and row is None:
            stages, schedule = (*stages, guess_colours), replace(schedule, task="demosaic")
        alone = is_tiled or channels >= MANY_BANDS
        tasks.append(Task(Piece(image), Plan(layout, stages, (schedule,), alone)))
    return tasks


def _read_facts(signal: Signal) -> list[list[float]]:
    """Each image's highest level, share of holes, share of cells with one, and Bayer pattern."""
    levels = signal.sigma if signal.noise is None else signal.noise.levels
    observed = signal.observed
    assert levels is not None and observed is not None
    holes = ~observed.all(1) if observed.shape[1] > 1 else ~observed[:, 0]
    height, width = holes.shape[-2:]
    padded = F.pad(holes.to(torch.uint8), (0, -width % _CELL, 0, -height % _CELL))
    cells = padded.unflatten(2, (-1, _CELL)).amax(3).unflatten(3, (-1, _CELL)).amax(4)
    seen, touched = (one.flatten(1).float().mean(1) for one in (observed, cells))
    facts = torch.stack([levels.flatten(1).amax(1), 1 - seen, touched, are_bayer(observed)], 1)
    return read(facts) if has_values(facts) else [[1, 1, 1, 0]] * len(facts)  # type: ignore[no-any-return]
