"""What a batch holds, and what its noise is like."""

import logging
from dataclasses import dataclass, replace

from torch import Tensor

from .._core.plan import through
from .._noise.clipping import clear_of_clipping
from .._noise.companding import compressed_noise, expanded_noise
from .._noise.estimator import measure_noise
from .._noise.levels import white_level
from .._noise.model import NoiseModel
from .._noise.mosaic import join_sites, measure_raw_noise
from .._noise.noise import Noise
from .._recording.recorder import record_measured_noise, timed
from .enlargement import undo_enlargement
from .facts import Facts
from .frame_pairs import aligned, find_runs, first_of_each_run, paired_planes
from .layout import Layout, find_layouts
from .sampling import crops_of
from .signal import Signal

_log = logging.getLogger("torchgsr.noise")


@dataclass(frozen=True)
class Analysis:
    """Noise is measured on the whole batch for each layout in it. There is seldom a second."""

    given: Signal
    layouts: list[Layout]  # Of each image.
    noises: dict[Layout, Noise]  # Empty if `given.sigma` says it all.
    is_measured: bool = False

    @classmethod
    @timed("measuring")
    def of(cls, given: Signal, is_logged: bool = True) -> "Analysis":
        """The noise is `given.sigma`, or else `given.model`, or else it is measured."""
        layouts = find_layouts(given)
        if given.sigma is not None:
            return cls(given, layouts, {})
        noises = {layout: _find_noise(given, layout) for layout in dict.fromkeys(layouts)}
        if given.has_equal_noise and given.model is None:
            noises = {layout: _of_surer_part(noise) for layout, noise in noises.items()}
        analysis = cls(given, layouts, noises, given.model is None)
        if is_logged and analysis.is_measured:
            record_measured_noise(analysis.model, given.place)
            if _log.isEnabledFor(logging.DEBUG):
                _log.debug("found %s", analysis.model())  # It waits for the device.
        return analysis

    @classmethod
    def of_distinct_planes(cls, given: Signal) -> "Analysis":
        """For one image or stack. A repeated plane would show no noise against its original."""
        given, is_stack = undo_enlargement(given.with_facts())[0], given.content != "image"
        return cls.of(first_of_each_run(given, *find_runs(given)) if is_stack else given)

    def model(self) -> NoiseModel:
        """That of the first image."""
        layout = self.layouts[0]
        return NoiseModel._of(self._in_own_units(layout), layout.view == "mosaic")

    def _in_own_units(self, layout: Layout) -> Noise:
        noise, toe = self.noises[layout], layout.facts.toe
        return expanded_noise(noise, toe) if toe else noise

    def white_levels(self) -> list[Tensor]:
        """For each image, the white noise that takes the same filtering, by channel or for all."""
        found = {}
        for layout in self.noises:
            images = self.laid_out(layout._replace(facts=Facts())).images
            noise = self._in_own_units(layout)
            levels = white_level(clear_of_clipping(images, noise), noise).flatten(1)
            found[layout] = levels if layout.view == "plain" else levels.mean(1, keepdim=True)
        return [found[layout][image] for image, layout in enumerate(self.layouts)]

    def signal(self, layout: Layout) -> Signal:
        """The batch, with the noise of the channels that the stages of `layout` will make."""
        observed = self.given.observed if layout.has_holes else None
        return replace(self.given, noise=self.noises.get(layout), observed=observed)

    def laid_out(self, layout: Layout) -> Signal:
        """The same, after those stages."""
        return through(layout.stages, self.signal(layout))[0]


def _of_surer_part(noise: Noise) -> Noise:
    """The two parts of a complex image are measured apart, and the surer answer serves both."""
    half, is_odd = divmod(noise.levels.shape[1], 2)
    if is_odd:  # The parts were equal, and have been merged.
        return noise
    is_surer = noise.confidence >= noise.confidence.roll(half, 1)

    def surer(values: Tensor) -> Tensor:
        return values.where(is_surer[(..., *[None] * (values.ndim - 2))], values.roll(half, 1))

    keys = "levels", "spectrum", "shading"
    return noise._replace(**{key: surer(getattr(noise, key)) for key in keys})


def noise_under(model: NoiseModel, layout: Layout, like: Tensor) -> Noise:
    """For images `like` those that the layout's stages make."""
    noise, toe = model._for(like), layout.facts.toe
    return compressed_noise(noise, toe) if toe else noise


def _find_noise(given: Signal, layout: Layout) -> Noise:
    facts = layout.facts
    if given.model is not None:
        return noise_under(given.model, layout, through(layout.stages, given)[0].images)
    if facts.has_palette:
        images = through(layout.stages, given)[0].images
        return Noise.white(images.new_zeros(images.shape[:2]))

    def sample(planes: slice) -> tuple[Tensor, Tensor | None]:
        signal = through(layout.stages, crops_of(given, planes))[0]
        return signal.images, signal.observed if layout.has_holes else None

    depth = given.images.shape[2]
    if layout.view == "mosaic":
        sites, observed = sample(slice(None))
        observed = None if observed is None else join_sites(observed)
        noise = measure_raw_noise(join_sites(sites), 2, given.dtype, observed)
        return noise.map(lambda one: one.expand(-1, 4, *one.shape[2:]))
    if given.content == "image" or depth == 1:
        images, observed = sample(slice(None))
        if facts.period > 1:
            return measure_raw_noise(images, facts.period, given.dtype, observed)
        return measure_noise(images, given.dtype, observed)
    (planes, observed), (later, observed_later) = map(sample, paired_planes(depth))
    later = aligned(later, planes) if given.content == "video" else later
    both = None if observed is None or observed_later is None else observed & observed_later
    return measure_noise(planes, given.dtype, both, later)
