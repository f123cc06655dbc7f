"""Each stage looks for one kind of pattern, and takes out what it finds."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._core.plan import Inverse, unchanged
from ..ops._device import read
from ..ops._pyramid import fill_holes
from . import waves
from .bad_lines import bad_columns
from .direction import Direction, strongest_direction, weakest_ridge
from .fitting import Fit, Pattern, even_gradients, gradients, gradients_adjoint, without
from .notches import without_skirts
from .stripes import StripeSet

# What must show for a pattern to be taken out: unasked, and when the user has named its kind.
_PEAK = {False: 150.0, True: 50.0}  # A wave's power over the spectrum round it.
_RIDGE = {False: 1.5, True: 0.8}  # The log of stripes' power over that in other directions.
_SPIKE = {False: 0.9, True: 0.6}  # The same over stripes that fade, for those that do not.
_SURE_RIDGE = 3.1  # No clean photograph of the tuning set has more.
_FADING_RIDGE = 2.0
_VISIBLE = 0.01  # The least amplitude of a wave, in standard deviations of the picture.
_HARMONIC = 30.0  # A wave's power, once another has been found.
_MOST_DIRECTIONS, _ROUNDS = 3, 5


@dataclass(frozen=True)
class Cleaning:
    """Frames that share their patterns, with a standard deviation of 1."""

    images: Tensor  # (C, T, H, W)
    usable: Tensor | None  # (1, T, H, W): false where they are clipped or have no data.
    is_expected: bool  # Whether the user has said that the pattern is there.
    found: tuple[str, ...] = ()
    is_sure: bool = True  # False if what was found may be part of the scene.
    stripes: tuple[Pattern, ...] = ()
    dead: Tensor | None = None  # (C, 1, H, W)

    def after(self, images: Tensor, found: str) -> "Cleaning":
        return replace(self, images=images, found=(*self.found, found))


Staged = tuple[Cleaning, Inverse]


def remove_waves(given: Cleaning) -> Staged:
    frames, size = given.images, (given.images.shape[2], given.images.shape[3])
    evened = gradients_adjoint(even_gradients(frames, given.usable, smoothing=4))
    peaks, heights = waves.find_peaks(evened, _HARMONIC)
    if not len(peaks):
        return given, unchanged
    pattern, scene = waves.as_pattern(peaks, heights, size), frames
    basis = waves.sharpened(waves.Waves(peaks, size), waves.taper(evened))
    mean = frames.mean(1)
    sizes = basis.project(waves.taper(mean - mean.mean())).abs().norm(dim=0) / mean.numel() ** 0.5
    if not read(((heights.amax(0) > _PEAK[given.is_expected]) & (sizes > _VISIBLE)).any()):
        return given, unchanged
    for number in range(3):
        fit = Fit.of(scene, given.usable, smoothing=4)
        if number:  # The weights now follow the scene, so they give more exact frequencies.
            own = gradients_adjoint(fit.weights[0] * gradients(pattern.drawn()))
            basis = waves.sharpened(basis, fit.targets[0] + own)
            pattern = replace(pattern, basis=basis)
            fit = Fit.of(without(frames, [pattern]), given.usable, smoothing=4)
        (pattern,) = fit.improved([replace(pattern, basis=basis)])
        scene = without(frames, [pattern])
    return given.after(without_skirts(scene, basis), waves.description(basis)), unchanged


def level_lines(given: Cleaning) -> Staged:
    """Dead lines hold guesses from here on."""
    frames = given.images
    columns, rows = bad_columns(frames), bad_columns(frames.mT)
    offsets = columns.offsets[:, None, None] + rows.offsets[:, None, :, None]
    dead = columns.is_dead[:, None, None] | rows.is_dead[:, None, :, None]
    marks = (columns.offsets != 0, rows.offsets != 0), (columns.is_dead, rows.is_dead)
    offset_count, dead_count = read(torch.stack([torch.cat(one, 1).any(0).sum() for one in marks]))
    if offset_count:
        given = given.after(frames - offsets, f"{offset_count} line(s) with an offset")
    if dead_count:
        filled = fill_holes(given.images[None], ~dead.expand_as(frames)[None])[0]
        given = replace(given.after(filled, f"{dead_count} dead line(s)"), dead=dead)
    return given, unchanged


def remove_stripes(given: Cleaning) -> Staged:
    frames, cleaning, sets = given.images, given, list[StripeSet]()
    while len(sets) < _MOST_DIRECTIONS:
        seen = [one.direction for one in sets]
        new, is_sure = next_stripes(cleaning, seen)
        if new is None:
            break
        sets, scene = [*sets, new], cleaning.images
        for number in range(_ROUNDS):
            fit = Fit.of(scene, given.usable)
            sets = [one.measured(fit, number if one is sets[-1] else _ROUNDS) for one in sets]
            fitted = fit.improved([pattern for one in sets for pattern in one.patterns])
            sets = [one.with_patterns(*fitted[2 * n : 2 * n + 2]) for n, one in enumerate(sets)]
            scene = without(frames, fitted)
        cleaning = replace(cleaning.after(scene, f"stripes {new.direction}"), is_expected=False)
        cleaning = replace(cleaning, stripes=tuple(fitted), is_sure=cleaning.is_sure and is_sure)
    return cleaning, unchanged


def next_stripes(cleaning: Cleaning, seen: list[Direction]) -> tuple[StripeSet | None, bool]:
    """With whether they are beyond doubt."""
    frames, is_expected = cleaning.images, cleaning.is_expected
    slopes = even_gradients(frames, cleaning.usable)
    strongest, ridge = strongest_direction(slopes)
    # A sensor's weak stripes may hide under a scene's own, so both axes are always tried.
    tried = dict.fromkeys([strongest, Direction(False, 0.0), Direction(True, 0.0)])
    new = [one for one in tried if not any(map(one.is_near, seen))]
    fading = StripeSet.of(strongest, frames[:, 0], may_fade=True)
    if strongest in new and ridge > _SURE_RIDGE:
        return fading, True
    fit = Fit.of(frames, cleaning.usable)
    spikes = {one: StripeSet.of(one, frames[:, 0]).spike(fit) for one in new}
    if spikes and spikes[best := max(spikes, key=spikes.__getitem__)] > _SPIKE[is_expected]:
        return StripeSet.of(best, frames[:, 0], best == strongest and ridge > _FADING_RIDGE), True
    if not seen and weakest_ridge(slopes, strongest) > _RIDGE[is_expected]:
        return fading, is_expected
    return None, True
