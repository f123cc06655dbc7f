"""Measure: what a batch holds, and what its noise is like."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from torch import Tensor

from .._noise.estimator import measure_noise
from .._noise.model import NoiseModel
from .._noise.mosaic import are_mosaics, may_be_mosaics, measure_raw_noise
from .._noise.noise import Noise
from ..ops._colour import are_grey
from ..ops._device import read
from .sampling import crops_of
from .signal import Signal
from .stages import Stage, merge_grey, set_alpha_aside, split_mosaic, through
from .twins import aligned, paired_planes

View = Literal["plain", "grey", "mosaic"]


class Layout(NamedTuple):
    """How to get from an image's channels to those that have independent noise."""

    has_alpha: bool = False
    has_holes: bool = False
    view: View = "plain"

    @property
    def stages(self) -> tuple[Stage, ...]:
        views = {"plain": (), "grey": (merge_grey,), "mosaic": (split_mosaic,)}
        return (set_alpha_aside,) * self.has_alpha + views[self.view]


@dataclass(frozen=True)
class Survey:
    """Noise is measured on the whole batch for each layout in it. There is seldom a second."""

    given: Signal
    layouts: list[Layout]  # Of each image.
    noises: dict[Layout, Noise]  # Empty if `given.sigma` says it all.
    is_measured: bool = False

    @classmethod
    def of(
        cls, given: Signal, model: NoiseModel | None = None, has_alpha: Sequence[bool] = ()
    ) -> "Survey":
        """The noise is `given.sigma`, or else the `model`'s, or else it is measured."""
        layouts = _find_layouts(given, model, has_alpha or [False] * len(given.images))
        if given.sigma is not None:
            return cls(given, layouts, {})
        noises = {layout: _find_noise(given, layout, model) for layout in dict.fromkeys(layouts)}
        return cls(given, layouts, noises, model is None)

    def signal(self, layout: Layout) -> Signal:
        """The batch, with the noise of the channels that the stages of `layout` will make."""
        observed = self.given.observed if layout.has_holes else None
        return replace(self.given, noise=self.noises.get(layout), observed=observed)

    def laid_out(self, layout: Layout) -> Signal:
        """The same, after those stages."""
        return through(layout.stages, self.signal(layout))[0]


def _find_layouts(
    given: Signal, model: NoiseModel | None, has_alpha: Sequence[bool]
) -> list[Layout]:
    images, count = given.images, len(has_alpha)
    observed = given.observed
    has_holes = [False] * count if observed is None else read(~observed.flatten(1).all(1), True)
    views = {
        alpha: _find_views(images[:, :-1] if alpha else images, given.sigma, model)
        for alpha in set(has_alpha)
    }
    return [Layout(alpha, has_holes[n], views[alpha][n]) for n, alpha in enumerate(has_alpha)]


def _find_views(images: Tensor, sigma: Tensor | None, model: NoiseModel | None) -> list[View]:
    if sigma is not None:  # Nothing is measured, so planning finds grey, without another wait.
        return ["plain"] * len(images)
    if model is not None and len(model.levels) > 1:
        return ["mosaic" if model.is_mosaic else "plain"] * len(images)
    if images.shape[1] > 1:
        return ["grey" if found else "plain" for found in read(are_grey(images))]
    if model is None and may_be_mosaics(images):
        return ["mosaic" if found else "plain" for found in read(are_mosaics(images))]
    return ["plain"] * len(images)


def _find_noise(given: Signal, layout: Layout, model: NoiseModel | None) -> Noise:
    if model is not None:
        return model._for(through(layout.stages, given)[0].images)

    def sample(planes: slice) -> tuple[Tensor, Tensor | None]:
        signal = through(layout.stages, crops_of(given, planes))[0]
        return signal.images, signal.observed if layout.has_holes else None

    depth = given.images.shape[2]
    if layout.view == "mosaic" or given.content == "image" or depth == 1:
        images, observed = sample(slice(None))
        measure = measure_raw_noise if layout.view == "mosaic" else measure_noise
        return measure(images, given.dtype, observed)
    (planes, observed), (twins, observed_twins) = map(sample, paired_planes(depth))
    twins = aligned(twins, planes) if given.content == "video" else twins
    both = None if observed is None or observed_twins is None else observed & observed_twins
    return measure_noise(planes, given.dtype, both, twins)
