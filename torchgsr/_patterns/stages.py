"""Each stage looks for one kind of pattern, and takes out what it finds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._device import read
from ..ops._pyramid import fill_holes
from . import waves
from .bad_lines import bad_columns
from .direction import Direction, strongest_direction, weakest_ridge
from .fitting import (
    NormalEquations,
    Pattern,
    gradients,
    gradients_adjoint,
    is_flatter,
    normalised_gradients,
    without,
)
from .notches import without_sidebands
from .stripes import StripeModel


class Thresholds(NamedTuple):
    """What a pattern must exceed to be removed."""

    peak: float  # A wave's power over that of the spectrum round it.
    ridge: float  # The ridge of fading stripes, in the half of the frame where it is weakest.
    full_length: float  # The `full_length_score` of stripes that do not fade.


_BY_DEFAULT, _WITH_A_KIND = Thresholds(150, 1.5, 0.9), Thresholds(50, 0.8, 0.6)
_FURTHER_PEAK = 30.0  # For the other waves, once one has passed. A screen has many weak ones.
_VISIBLE = 0.01  # The least amplitude of that one, in standard deviations of the picture.
_FAINTEST_STRIPES = 5e-4  # In the same unit. Even very faint ones make rings in a tomogram.
_SURE_RIDGE = 3.1  # No clean photograph of the tuning set has a stronger one.
_FADING_RIDGE = 2.0  # With a weaker one, stripes of full length are not allowed to fade.
_SMOOTHING = 4  # Of the weights for waves, which must not follow the wave itself.
_MOST_DIRECTIONS, _WAVE_FITS, _LATER_FITS = 3, 3, 3


@dataclass(frozen=True)
class Removal:
    """Frames that share their patterns, with a standard deviation of 1."""

    images: Tensor  # (C, T, H, W)
    usable: Tensor | None  # (1, T, H, W): false where they are clipped or have no data.
    is_expected: bool  # Whether the user has said that the pattern is there.
    found: tuple[str, ...] = ()
    is_sure: bool = True  # False if what was found may be part of the scene.
    stripes: tuple[Pattern, ...] = ()
    dead: Tensor | None = None  # (C, 1, H, W)

    @property
    def thresholds(self) -> Thresholds:
        return _WITH_A_KIND if self.is_expected else _BY_DEFAULT

    def after(self, images: Tensor, found: str) -> "Removal":
        return replace(self, images=images, found=(*self.found, found))


def remove_waves(given: Removal) -> Removal:
    frames, size = given.images, (given.images.shape[2], given.images.shape[3])
    normalised = gradients_adjoint(normalised_gradients(frames, given.usable, _SMOOTHING))
    peaks, heights = waves.find_peaks(normalised, _FURTHER_PEAK)
    if not len(peaks):
        return given
    basis = waves.with_exact_frequencies(waves.Waves(peaks, size), waves.taper(normalised))
    mean = frames.mean(1)
    sizes = basis.analyse(waves.taper(mean - mean.mean())).abs().norm(dim=0) / mean.numel() ** 0.5
    if not read(((heights.amax(0) > given.thresholds.peak) & (sizes > _VISIBLE)).any()):
        return given
    pattern = waves.as_pattern(basis, heights)
    for number in range(_WAVE_FITS):
        fit = NormalEquations.of(without(frames, [pattern]), given.usable, _SMOOTHING)
        if number:  # The weights now follow the scene, so they give more exact frequencies.
            own = gradients_adjoint(fit.weights[0] * gradients(pattern.drawn()))
            basis = waves.with_exact_frequencies(basis, fit.targets[0] + own)
            pattern = replace(pattern, basis=basis)
            fit = NormalEquations.of(without(frames, [pattern]), given.usable, _SMOOTHING)
        (pattern,) = fit.improved([pattern])
    scene = without_sidebands(without(frames, [pattern]), basis)
    return given.after(scene, waves.description(basis)) if is_flatter(scene, frames) else given


def correct_bad_lines(given: Removal) -> Removal:
    """Dead lines hold guesses from here on."""
    frames = given.images
    columns, rows = bad_columns(frames), bad_columns(frames.mT)
    offsets = columns.offsets[:, None, None] + rows.offsets[:, None, :, None]
    dead = columns.is_dead[:, None, None] | rows.is_dead[:, None, :, None]
    marks = (columns.offsets != 0, rows.offsets != 0), (columns.is_dead, rows.is_dead)
    offset_count, dead_count = read(torch.stack([torch.cat(one, 1).any(0).sum() for one in marks]))
    if offset_count and is_flatter(frames - offsets, frames):
        given = given.after(frames - offsets, f"{offset_count} line(s) with an offset")
    if dead_count:
        filled = fill_holes(given.images[None], ~dead.expand_as(frames)[None])[0]
        given = replace(given.after(filled, f"{dead_count} dead line(s)"), dead=dead)
    return given


def remove_stripes(given: Removal) -> Removal:
    removal, kept, tried = given, list[StripeModel](), list[Direction]()
    while len(kept) < _MOST_DIRECTIONS and len(tried) <= _MOST_DIRECTIONS:
        new, is_sure = _next_stripes(removal, tried)
        if new is None:
            break
        tried.append(new.direction)
        models, scene = _fitted_together([*kept, new], given, removal.images)
        is_visible = read((scene - removal.images).std()) > _FAINTEST_STRIPES
        if is_visible and is_flatter(scene, removal.images):
            kept, patterns = models, tuple(one for model in models for one in model.patterns)
            removal = replace(removal.after(scene, f"stripes {new.direction}"), is_expected=False)
            removal = replace(removal, stripes=patterns, is_sure=removal.is_sure and is_sure)
    return removal


def _fitted_together(
    models: list[StripeModel], given: Removal, scene: Tensor
) -> tuple[list[StripeModel], Tensor]:
    """The last model is new, and `scene` is what the others left. Returns what they all leave."""
    later = StripeModel.with_measured_priors
    first = StripeModel.with_offsets_alone, StripeModel.with_free_gains
    for prior in *first, *[later] * _LATER_FITS:
        fit = NormalEquations.of(scene, given.usable)
        models = [*(later(one, fit) for one in models[:-1]), prior(models[-1], fit)]
        fitted = fit.improved([pattern for one in models for pattern in one.patterns])
        models = [one.with_patterns(*fitted[2 * n : 2 * n + 2]) for n, one in enumerate(models)]
        scene = without(given.images, fitted)
    return models, scene


def _next_stripes(removal: Removal, seen: list[Direction]) -> tuple[StripeModel | None, bool]:
    """The strongest stripes in a new direction, if any, and whether they are certain."""
    frames, least = removal.images, removal.thresholds
    normalised = normalised_gradients(frames, removal.usable)
    strongest, ridge = strongest_direction(normalised)
    # A sensor's weak stripes may hide under a scene's own, so both axes are always tried.
    tried = dict.fromkeys([strongest, Direction(False, 0.0), Direction(True, 0.0)])
    new = [one for one in tried if not any(map(one.is_near, seen))]
    fading = StripeModel.of(strongest, frames[:, 0], may_fade=True)
    if strongest in new and ridge > _SURE_RIDGE:
        return fading, True
    fit = NormalEquations.of(frames, removal.usable)
    scores = {one: StripeModel.of(one, frames[:, 0]).full_length_score(fit) for one in new}
    if scores and scores[best := max(scores, key=scores.__getitem__)] > least.full_length:
        return StripeModel.of(best, frames[:, 0], best == strongest and ridge > _FADING_RIDGE), True
    if (
        strongest in new
        and not removal.stripes
        and weakest_ridge(normalised, strongest) > least.ridge
    ):
        return fading, removal.is_expected
    return None, True
