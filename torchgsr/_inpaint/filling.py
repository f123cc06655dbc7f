"""Filling holes: guess them smoothly, then run Algorithm 1 at a falling noise level."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._core.algorithm import algorithm_1, until_converged
from .._core.context import Context
from .._core.group_filter import GroupFilter, NoiseLeft
from .._core.plan import unchanged
from .._measure.signal import Signal, Staged
from .._presets import paper, tuned
from .._presets.passes import Pass, geometric
from ..ops._bayer import demosaic
from ..ops._colour import Components
from ..ops._device import has_values
from ..ops._grid import Crop, Search
from ..ops._groups import patch_means
from ..ops._pyramid import blank_holes, fill_holes, smooth_fill
from ..ops._statistics import Units, contrast, within_noise
from ..ops._subspace import MANY_BANDS, Subspace
from .hole_tiles import HoleTiles

_TOLERANCE = 1e-4  # A pass that changes an image by less than this share of it is the last.


@dataclass(frozen=True)
class FillingSignal(Signal):
    """With what inpainting's own stages add."""

    hole_tiles: HoleTiles | None = None
    guess_variance: Tensor | None = None  # A map of the squared error that the guesses may have.

    @classmethod
    def of(cls, signal: Signal, **changes: Any) -> "FillingSignal":
        return cls(**vars(signal) | changes)


def cut_tiles(signal: Signal) -> Staged:
    """Keep only the tiles round the holes of one image."""
    images, observed, sigma = signal.images, signal.observed, signal.sigma
    assert observed is not None and sigma is not None
    hole_tiles = HoleTiles.around(~observed[0, :, 0].all(0))
    if hole_tiles is None:
        return signal, unchanged
    # Tiles would each make their own guess at the middle of a wide hole.
    tiles = hole_tiles.cut(fill_holes(images, observed) if hole_tiles.has_wide_holes else images)
    observed = hole_tiles.cut(observed)
    sigma = sigma if sigma.shape[3:] == (1, 1) else hole_tiles.cut(sigma)
    place = hole_tiles.place_in(signal.place, images.shape[-1])
    cut = replace(signal, images=tiles, observed=observed, sigma=sigma, place=place)
    return FillingSignal.of(cut, hole_tiles=hole_tiles), lambda x: hole_tiles.paste(x, images)


def guess_colours(signal: Signal) -> Staged:
    """Replace the smooth guesses in a Bayer mosaic by ones that follow its edges."""
    assert signal.observed is not None
    guess, variance = demosaic(signal.images, signal.observed)
    return FillingSignal.of(signal, images=guess, guess_variance=variance), unchanged


def guess_holes(signal: Signal) -> Staged:
    """Map the image to about -1 to 1, and fill its holes by normalised convolution."""
    observed, sigma = signal.observed, signal.sigma
    assert observed is not None and sigma is not None
    signal = FillingSignal.of(signal)
    is_guessed = signal.hole_tiles is not None and signal.hole_tiles.has_wide_holes
    images = signal.images if is_guessed else blank_holes(signal.images, observed)
    units = Units.of(images, signal.dtype)
    y = units.apply(images)
    if not is_guessed:
        weights = observed.to(y.dtype)
        y = y.where(observed, smooth_fill(y * weights, weights))

    def inverse(x: Tensor) -> Tensor:
        cleaned = images + within_noise((x - y) * units.scale, sigma)
        return cleaned.where(observed, units.undo(x))

    signal = replace(signal, images=y, sigma=None, variance=units.variance(sigma), units=units)
    return signal, inverse


@dataclass(frozen=True)
class Filling:
    is_noisy: bool
    only_at_holes: bool  # Otherwise every group is filtered.
    row: tuple[Any, ...] | None = None  # Of the paper's table.
    task: str = "inpaint"  # Or "demosaic": its rows in the table of tuned schedules.

    def run(self, signal: FillingSignal, context: Context) -> Tensor:
        y, mask, units, hole_tiles = signal.images, signal.observed, signal.units, signal.hole_tiles
        assert mask is not None and units is not None and signal.variance is not None
        if self.row is not None:
            passes, (first, last), tolerance = paper.inpainting(context.settings, self.row)
            unit, floor = units.variance(context.data_range / 255), paper.NOISE_FLOOR
            offset = units.offset.to(y.dtype)
        else:
            content = signal.content if y.shape[2] > 1 and hole_tiles is None else "image"
            table = tuned.annealing(context.settings, self.task, y.shape[1] > 1, content)
            passes, first, last, floor = table.passes, table.first, table.last, table.floor
            unit = contrast(y).square() if signal.guess_variance is None else signal.guess_variance
            tolerance, offset = _TOLERANCE, y.new_zeros(())
        observed, levels = mask.to(y.dtype), geometric(first, last, len(passes))
        noise = signal.variance * observed if self.is_noisy else signal.variance[..., :1, :1]
        components = Components.plain(y)
        noise = components.variance(floor**2 * noise)
        group_filter = self._group_filter(signal, context, passes)
        is_cube = y.shape[1] >= MANY_BANDS and self.row is None and has_values(y)
        whole = _whole_spectra(mask) if is_cube else None

        def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
            variance = levels[number] ** 2 * unit + noise
            if is_cube:  # The spectra are found anew, as the holes fill and the level falls.
                own, dropped = Subspace.of(z, z.new_ones(z.shape[1]), variance.mean(), whole)
                codes, left = own.of(z), NoiseLeft(variance.mean(1, keepdim=True))
                x = z + own.undo(group_filter(codes, left, step, number) - codes) - dropped
            else:
                x = group_filter(components.of(z), NoiseLeft(variance), step, number)
                x = components.undo(x)
            return x if hole_tiles is None else hole_tiles.synchronise(x)

        estimates = algorithm_1(y, observed, y, passes, filter_groups)
        if self.only_at_holes:  # Most pixels never change, so the stopping rule would stop at once.
            return context.observer.follow(estimates)
        x = context.observer.follow(until_converged(estimates, tolerance, offset))
        context.observer.skip_the_rest()
        return x

    def __str__(self) -> str:
        where = ", only at the holes" * self.only_at_holes
        return f"Algorithm 1 ({'the paper' if self.row else self.task}, falling level{where})"

    def _group_filter(
        self, signal: FillingSignal, context: Context, passes: list[Pass]
    ) -> GroupFilter:
        if not (self.only_at_holes and has_values(signal.images)):
            return context.group_filter(passes)
        assert signal.observed is not None
        tiles = signal.hole_tiles
        holes = tiles.own_holes() if tiles else ~signal.observed.all(1, keepdim=True)
        marks = holes.transpose(0, 1).to(signal.images.dtype)

        def at_holes(search: Search, crop: Crop) -> Search:
            planes = marks[:, *crop].contiguous()
            (covered,) = patch_means(planes, search.references, search.grid.patch)
            return search.only(covered.nonzero()[:, 0])

        return replace(context.group_filter(passes), steer=at_holes)


def _whole_spectra(mask: Tensor) -> Tensor | None:
    """The pixels to learn a cube's spectra from. A guessed stripe would be taken for a spectrum."""
    whole = mask[0].all(0)
    return whole if not (mask == mask[:, :1]).all() and whole.sum() > 2 * mask.shape[1] else None
