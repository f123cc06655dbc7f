"""Every decision about a piece of a batch, taken from the measurements before any work."""

from collections.abc import Iterator

from .._core.checks import judge
from .._core.context import Context
from .._core.plan import Plan, Schedule, Stage
from .._measure.analysis import Analysis
from .._measure.cuts import Segment, find_segments, whole_segment
from .._measure.decisions import TileDecisions
from .._measure.layout import Layout, join_mosaic, merge_grey
from .._measure.noise_ratio import evened
from .._measure.signal import Piece, Signal
from .._measure.unread import decisions_on
from .._noise.blocks import SIDE
from .._presets import paper
from .._recording.recorder import record_decisions, timed
from ..ops._colour import are_grey
from ..ops._device import has_values
from . import scales, stages
from .checks import IsNotDithered, NoiseIsKnown
from .execute import PlannedPiece
from .refining import Refined
from .schedules import FEW_PLANES, ForRealNoise, Published, Tuned
from .traits import Traits, find_traits, has_many_bands, name_of_ratio

_KEPT_TRAITS = "is_blotchy", "is_estimate", "has_few_photons"  # Those that choose the passes.
_FAINT = 0.02  # A noise ratio, as measured in a picture that is all but clean.
_HIGHEST_COARSE_RATIO = 0.7  # The longer tiers above it gain next to nothing at a coarse scale.


@timed("planning")
def plan_denoising(analysis: Analysis, context: Context) -> list[PlannedPiece]:
    """For each piece of the batch, in order."""
    planned = []
    for layout in dict.fromkeys(analysis.layouts):
        signal = analysis.laid_out(layout)
        images = [number for number, own in enumerate(analysis.layouts) if own == layout]
        for pieces in _cut(signal, images, context):
            own = signal.take(pieces)
            for number, traits in enumerate(find_traits(own, layout, context)):
                _check_measurement(analysis, traits, context)
                place = signal.place.picked("image", [pieces[number].image])
                plan = _plan(own, layout, traits, context.at(place))
                goes_alone = own.images.shape[2] > 1 or stages.to_subspace in plan.stages
                planned.append(PlannedPiece(pieces[number], layout, plan, goes_alone))
    return sorted(planned, key=lambda one: one.piece.image)


def decide_for_tiles(analysis: Analysis, context: Context) -> TileDecisions:
    """For a sample of one image or stack. A deep stack's sample is made of runs of three planes."""
    signal = analysis.laid_out(analysis.layouts[0])
    (traits,) = find_traits(signal, analysis.layouts[0], context)
    _check_measurement(analysis, traits, context)
    if signal.content != "volume" or signal.images.shape[2] < 3:
        return TileDecisions(traits.noise_ratio)
    starts = {pieces[0].planes.start for pieces in _cut(signal, [0], context)}
    inside_runs = [n in starts for n in range(signal.images.shape[2]) if n % 3]
    return TileDecisions(traits.noise_ratio, sum(inside_runs) <= len(inside_runs) / 2)


def guides_chroma(plan: Plan) -> bool:
    return isinstance(plan.schedule, scales.Multiscale) and plan.schedule.guides_chroma


def _check_measurement(analysis: Analysis, traits: Traits, context: Context) -> None:
    given = analysis.given
    if not (analysis.is_measured and has_values(given.images)):
        return
    if min(given.images.shape[-2:]) < SIDE:
        context.doubt(f"noise cannot be measured in fewer than {SIDE} rows or columns; pass sigma")
    judge(IsNotDithered(), any(facts.is_dithered for facts in given.facts), context)
    judge(NoiseIsKnown(), traits.confidence, context)


def _cut(signal: Signal, images: list[int], context: Context) -> Iterator[list[Piece]]:
    """Pieces that can be measured together: all the images, or one segment of a stack at a time."""
    if signal.images.shape[2] == 1 or paper.is_paper(context.settings):
        yield [Piece(image) for image in images]
        return
    for image in images:
        if signal.decisions is not None and signal.decisions.planes_are_related is not None:
            planes = [slice(n, n + 1) for n in range(signal.images.shape[2])]
            together = signal.decisions.planes_are_related
            yield [Piece(image)] if together else [Piece(image, one) for one in planes]
            continue
        segments = _segments(signal.take([Piece(image)]))
        yield from ([Piece(image, *segment)] for segment in segments)


def _segments(stack: Signal) -> list[Segment]:
    y, variance = (one.detach() for one in evened(stack))
    luma, moves = y[0].mean(0), stack.content == "video"
    if stack.is_unread:
        return [whole_segment(luma, moves)]
    variance = variance[0].mean((0, 2, 3))
    # Averaging C channels divides the variance by C, unless they are identical.
    variance = variance.where(are_grey(y), variance / y.shape[1])
    return find_segments(luma, variance.expand(len(luma)), moves)


def _plan(signal: Signal, layout: Layout, traits: Traits, context: Context) -> Plan:
    """The context has the place of the one piece that it is for."""
    _, channels, depth, height, width = signal.images.shape
    is_learnt = signal.sigma is not None and signal.sigma.requires_grad
    has_chroma = channels > 1 and not traits.is_grey and layout.view != "mosaic"
    luma, chroma = context.settings._strengths
    is_wanted = luma or (chroma and has_chroma)
    if not (is_wanted and (traits.noise_ratio or traits.is_banded or is_learnt)):
        return Plan(layout.stages)

    chosen: list[Stage] = []
    if has_chroma and not (luma and chroma):
        chosen.append(stages.change_only_luma if luma else stages.change_only_chroma)
    chosen += [merge_grey] * traits.is_grey
    chosen += [stages.map_shading] * traits.is_shaded
    is_cube = has_many_bands(signal, context) and not traits.is_grey
    # A cube's components each add up many bands, so their noise is nearly Gaussian as it is.
    is_white = traits.is_white or (is_cube and not (traits.is_correlated or traits.is_banded))
    if not is_white:
        chosen += _whitening_stages(traits, channels, layout.facts.period)
    elif signal.noise is not None:
        chosen += [*[stages.allow_for_counts] * traits.is_dim, stages.take_as_white]
    if layout.view == "mosaic":
        chosen.append(join_mosaic)
    chosen.append(stages.normalise)
    if is_cube:
        chosen.append(stages.to_subspace)
    elif has_chroma:
        chosen.append(stages.to_components)

    kept = context.kept_decisions
    if "scales" in kept:
        traits = traits._replace(**{name: kept.get(name, False) for name in _KEPT_TRAITS})
    count = _scale_count(traits, is_white, scales.count_for(height, width), context)
    if traits.noise_ratio:
        _record(traits, layout, count, context)
    may_add_steps = bool(luma and chroma) and not paper.is_paper(context.settings)
    is_from_camera = traits.is_blotchy and traits.is_estimate and not is_cube
    weighs_detail = count > 1 and may_add_steps and is_from_camera
    is_rgb = has_chroma and channels == 3 and traits.is_correlated
    filters_chroma = kept.get("filters_chroma") or context.settings.preset == "best"
    is_guided = weighs_detail and is_rgb and not filters_chroma
    schedules = (_schedule(n, traits, depth, has_chroma, is_guided, context) for n in range(count))
    schedule = scales.Multiscale(tuple(schedules), weighs_detail, is_guided)
    is_plain = not (is_cube or depth > 1 or layout.has_holes or layout.view == "mosaic")
    if traits.is_narrow and is_plain and may_add_steps:
        return Plan(layout.stages, Refined(Plan(tuple(chosen), schedule)))
    return Plan((*layout.stages, *chosen), schedule)


def _whitening_stages(traits: Traits, channels: int, period: int) -> list[Stage]:
    """From any other noise to white noise. `period` is that of a colour mosaic, or 1."""
    chosen: list[Stage] = [stages.scale_by_noise]
    chosen += [stages.undo_darkening] * (traits.is_correlated and channels == 3)
    chosen += [stages.undo_clipping] * traits.is_clipped
    unband = stages.mosaic_banding(period) if period > 1 else stages.subtract_banding
    chosen += [unband] * traits.is_banded
    chosen.append(stages.stabilise_counts if traits.is_dim else stages.stabilise)
    chosen.append(stages.whiten if traits.is_correlated else stages.balance_chroma)
    return chosen


def _scale_count(traits: Traits, is_white: bool, most: int, context: Context) -> int:
    count = 1 if is_white else 2 if traits.has_few_photons and not traits.is_correlated else most
    count = context.kept_decisions.get("scales", count)
    return min(count, most)


def _record(traits: Traits, layout: Layout, scale_count: int, context: Context) -> None:
    """Note the decisions that a kept plan repeats."""
    decided = {name: getattr(traits, name) for name in _KEPT_TRAITS}
    decided[name_of_ratio(context)] = traits.noise_ratio
    decided |= {"filters_chroma": True} if context.kept_decisions.get("filters_chroma") else {}
    decided |= decisions_on(layout, traits.is_grey)
    record_decisions(context.place, scales=scale_count, **decided)


def _schedule(
    scale: int, traits: Traits, depth: int, has_chroma: bool, is_guided: bool, context: Context
) -> Schedule:
    noise_ratio = traits.noise_ratio / 2**scale
    if paper.is_paper(context.settings):
        return Published(paper.denoising_row(noise_ratio))
    if scale and traits.is_blotchy and depth == 1:
        noise_ratio = min(noise_ratio, _HIGHEST_COARSE_RATIO)
    preset = context.settings.preset
    if depth <= FEW_PLANES and preset != "best":
        if traits.is_blotchy:
            return ForRealNoise("blotchy", is_for_luma=is_guided and not scale)
        if traits.has_few_photons and preset == "balanced" and not (scale or has_chroma):
            return ForRealNoise("photon")
    is_faint = traits.is_estimate and noise_ratio < _FAINT and preset != "best"
    # Under faint or blotchy noise, and at coarser scales, more work gains a tenth of a dB at most.
    is_short = traits.is_blotchy or scale > 0 or is_faint
    schedule = Tuned.at(noise_ratio, depth, is_short, traits.is_dim)
    return schedule.unblended() if scale else schedule
