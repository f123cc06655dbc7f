"""Plan: every decision about a piece of a batch, taken from the measurements before any work."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.model import UNSURE
from .._noise.whitening import peak_of
from .._presets import paper
from ..ops._colour import are_grey
from ..ops._device import has_values, read
from ..ops._subspace import MANY_BANDS
from . import scales, stages
from .heaviness import evened, level_in_bytes, noise_over_contrast
from .job import Job
from .schedules import Published, Schedule, Tuned
from .shots import find_shots
from .signal import Piece, Settled, Signal
from .stages import Stage
from .survey import Layout, Survey

_BLOTCHY, _NARROW = 1.65, 6  # A spectrum's peak over its mean.
_HEAVIEST_COARSE = 0.7  # The longer tiers above it gain next to nothing at a coarse scale.
_FEW_COUNTS = 0.06  # One count over the level: about 300 photons.
UNSURE_WARNING = (
    "it is hard to tell noise from texture in this image, so it was filtered gently; pass sigma, "
    "or estimate_noise of a plainer shot with the same settings, or change Settings(strength=...)"
)


@dataclass(frozen=True)
class Plan:
    layout: Layout
    stages: tuple[Stage, ...] = ()  # After those of the layout.
    schedules: tuple[Schedule, ...] = ()  # One for each scale, finest first. None leaves it alone.
    goes_alone: bool = False  # Whether its stages or schedule can take only one piece at a time.
    refines: bool = False  # Whether the result is then fitted to an exact spectrum.

    def __str__(self) -> str:
        steps = [stage.__name__ for stage in (*self.layout.stages, *self.stages)]
        steps.append(", ".join(map(str, self.schedules)) or "no filtering")
        return " → ".join(steps + ["refine"] * self.refines)


class Task(NamedTuple):
    piece: Piece
    plan: Plan
    heaviness: Tensor | None = None  # (1,). The weight of two blended tiers follows it.


class Traits(NamedTuple):
    """What the plan needs to know of a piece's noise."""

    heaviness: float
    is_grey: bool = False
    is_white: bool = True
    is_correlated: bool = False
    is_banded: bool = False
    is_clipped: bool = False
    is_shaded: bool = False
    is_dim: bool = False
    is_unsure: bool = False
    is_blotchy: bool = False  # Strongly correlated, as a camera's is.
    is_narrow: bool = False  # Whether an exact, narrow spectrum says all about it.


def plan_denoising(survey: Survey, job: Job) -> list[Task]:
    """A task for each piece of the batch, in order."""
    tasks = []
    for layout in dict.fromkeys(survey.layouts):
        signal = survey.laid_out(layout)
        images = [number for number, own in enumerate(survey.layouts) if own == layout]
        for pieces in _cut(signal, images, job):
            own = signal.take(pieces)
            heaviness = _heaviness(own, job)
            for number, traits in enumerate(_read_traits(own, heaviness)):
                if traits.is_unsure and survey.is_measured:
                    job.warnings.add(UNSURE_WARNING)
                plan = _plan(own, layout, traits, job)
                tasks.append(Task(pieces[number], plan, heaviness[number : number + 1]))
    return sorted(tasks, key=lambda task: task.piece.image)


def settle(survey: Survey, job: Job) -> Settled:
    """From a sample of one image or stack, whose planes come in runs of three."""
    signal = survey.laid_out(survey.layouts[0])
    (heaviness,) = read(_heaviness(signal, job))
    if signal.content != "volume" or signal.images.shape[2] < 3:
        return Settled(heaviness)
    starts = {pieces[0].planes.start for pieces in _cut(signal, [0], job)}
    inside_runs = [n in starts for n in range(signal.images.shape[2]) if n % 3]
    return Settled(heaviness, sum(inside_runs) <= len(inside_runs) / 2)


def _cut(signal: Signal, images: list[int], job: Job) -> Iterator[list[Piece]]:
    """Pieces that can be measured together: all the images, or one shot of a stack at a time."""
    if signal.images.shape[2] == 1 or paper.is_paper(job.settings):
        yield [Piece(image) for image in images]
        return
    for image in images:
        if signal.settled is not None and signal.settled.are_related is not None:
            planes = [slice(n, n + 1) for n in range(signal.images.shape[2])]
            together = signal.settled.are_related
            yield [Piece(image)] if together else [Piece(image, one) for one in planes]
            continue
        y, variance = evened(signal.take([Piece(image)]))
        y, variance = y.detach(), variance.detach()[0].mean((0, 2, 3))
        # The mean of the channels has less noise, unless they are all one channel.
        variance = variance.where(are_grey(y), variance / y.shape[1])
        shots = find_shots(y[0].mean(0), variance.expand(y.shape[2]), signal.content == "video")
        yield from ([Piece(image, *shot)] for shot in shots)


def _is_cube(signal: Signal, job: Job) -> bool:
    images = signal.images
    return images.shape[1] >= MANY_BANDS and has_values(images) and not paper.is_paper(job.settings)


def _heaviness(signal: Signal, job: Job) -> Tensor:
    if signal.settled is not None:
        return signal.images.new_full((len(signal.images),), signal.settled.heaviness)
    if paper.is_paper(job.settings):
        return level_in_bytes(signal, job.data_range)
    return noise_over_contrast(signal, _is_cube(signal, job))


def _read_traits(signal: Signal, heaviness: Tensor) -> list[Traits]:
    """This waits for the device."""
    if (noise := signal.noise) is not None:
        sizes = peak_of(noise.spectrum), noise.banding, noise.spill, noise.count_size()
        largest = [
            size.amax(list(range(1, size.ndim))) for size in (*sizes, noise.shading, noise.leeway)
        ]
        facts = torch.stack([heaviness, *largest, noise.confidence.amin(1), noise.is_white()], 1)
        return [_traits_of_noise(*row) for row in read(facts, otherwise=0.5)]
    if signal.sigma is not None and signal.images.shape[1] > 1 and has_values(heaviness):
        is_grey = are_grey(signal.images) & are_grey(signal.sigma)
        rows = read(torch.stack([heaviness, is_grey], 1))
        return [Traits(own, is_grey=bool(grey)) for own, grey in rows]
    return [Traits(own) for own in read(heaviness, otherwise=0.5)]


def _traits_of_noise(
    heaviness: float,
    peak: float,
    banding: float,
    spill: float,
    count_size: float,
    shading: float,
    leeway: float,
    confidence: float,
    is_white: float,
) -> Traits:
    return Traits(
        heaviness,
        is_white=bool(is_white),
        is_correlated=peak > 1,
        is_blotchy=peak > _BLOTCHY,
        is_narrow=peak > _NARROW
        and not (leeway or banding or spill or count_size)
        and shading == 1,
        is_banded=banding > 0,
        is_clipped=spill > 0,
        is_shaded=shading > 1,
        is_dim=count_size > _FEW_COUNTS,
        is_unsure=confidence < UNSURE,
    )


def _plan(signal: Signal, layout: Layout, traits: Traits, job: Job) -> Plan:
    _, channels, depth, height, width = signal.images.shape
    chosen: list[Stage] = []
    is_learnt = signal.sigma is not None and signal.sigma.requires_grad
    has_chroma = channels > 1 and not traits.is_grey and layout.view != "mosaic"
    luma, chroma = job.settings._strengths
    is_wanted = luma or (chroma and has_chroma)
    if not (is_wanted and (traits.heaviness or traits.is_banded or is_learnt)):
        return Plan(layout, goes_alone=depth > 1)

    if has_chroma and not (luma and chroma):
        chosen.append(stages.change_only_luma if luma else stages.change_only_chroma)
    chosen += [stages.merge_grey] * traits.is_grey
    chosen += [stages.map_shading] * traits.is_shaded
    is_cube = _is_cube(signal, job) and not traits.is_grey
    # A cube's components each add up many bands, so their noise is nearly Gaussian as it is.
    is_white = traits.is_white or (is_cube and not (traits.is_correlated or traits.is_banded))
    if not is_white:
        chosen.append(stages.scale_by_noise)
        chosen += [stages.undo_darkening] * (traits.is_correlated and channels == 3)
        chosen += [stages.undo_clipping] * traits.is_clipped
        chosen += [stages.subtract_banding] * traits.is_banded
        chosen.append(stages.stabilise_counts if traits.is_dim else stages.stabilise)
        chosen.append(stages.whiten if traits.is_correlated else stages.balance_chroma)
    elif signal.noise is not None:
        chosen += [*[stages.allow_for_counts] * traits.is_dim, stages.take_as_white]
    if layout.view == "mosaic":
        chosen.append(stages.join_mosaic)
    chosen.append(stages.normalise)
    if is_cube:
        chosen.append(stages.to_subspace)
    elif has_chroma:
        chosen.append(stages.to_components)

    count = 1 if is_white else scales.count_for(height, width)
    schedules = (_schedule(scale, traits, depth, job) for scale in range(count))
    goes_alone = is_cube or depth > 1
    is_plain = not (goes_alone or layout.has_holes or layout.view == "mosaic") and luma and chroma
    refines = traits.is_narrow and is_plain and not paper.is_paper(job.settings)
    return Plan(layout, tuple(chosen), tuple(schedules), goes_alone, bool(refines))


def _schedule(scale: int, traits: Traits, depth: int, job: Job) -> Schedule:
    heaviness = traits.heaviness / 2**scale
    if paper.is_paper(job.settings):
        return Published(paper.denoising_row(heaviness))
    if scale and traits.is_blotchy and depth == 1:
        heaviness = min(heaviness, _HEAVIEST_COARSE)
    # Under blotchy noise, and at coarser scales, more work gains a tenth of a dB at most.
    schedule = Tuned.at(heaviness, depth, is_short=traits.is_blotchy or scale > 0)
    return replace(schedule, blends_the_next=False) if scale else schedule
