"""What the checks of a clip or a volume measure in their input: the camera, and the noise."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from .._measure import differences
from .._measure.analysis import Analysis
from .._measure.fixed_camera import Camera
from .._measure.impulses import mark_impulses
from .._measure.signal import Signal
from .._measure.triplets import sample_of
from .._noise.model import NoiseModel
from . import frozen


@dataclass(frozen=True)
class Stack:
    """One clip or volume, and what its checks ask about it. Nothing is measured before they do."""

    given: Signal
    measured_model: NoiseModel | None = None  # From the estimator, if the caller has it already.

    @property
    def is_measured(self) -> bool:
        """Whether the checks may change the level. The user's stands, and so does a tile's."""
        return self.given.sigma is None and self.given.model is None

    @cached_property
    def sample(self) -> Signal:
        return sample_of(self.given)

    @cached_property
    def camera(self) -> Camera:
        if self.given.decisions is not None:
            return Camera(self.given.decisions.is_fixed)
        return Camera.of(self.sample) if self.given.content == "video" else Camera()

    @cached_property
    def observed(self) -> Tensor | None:
        return (mark_impulses(self.given) if self.given.hot_pixels else self.given).observed

    @cached_property
    def first_model(self) -> NoiseModel:
        if self.measured_model is not None:
            return self.measured_model
        signal = replace(self.given, images=self.given.images.detach(), observed=self.observed)
        return Analysis.of_distinct_planes(signal.filled()).model()

    @cached_property
    def refit(self) -> differences.Refit | None:
        """A better model than the first, if the planes' differences contradict that."""
        if self.given.content == "volume":
            return differences.with_fewer_blotches(self.sample, self.first_model)
        if not self.camera.is_fixed:
            return None
        counts = differences.as_sparse_counts(self.sample, self.first_model)
        if counts or not self.camera.sees_one_scene:
            return counts
        return differences.with_higher_level(self.sample, self.first_model)

    @property
    def model(self) -> NoiseModel | None:
        """The best that is known. `None` if `sigma` was given."""
        if not self.is_measured:
            return self.given.model
        return self.refit.model if self.refit and self.refit.looks_like_noise else self.first_model

    @cached_property
    def has_frozen_noise(self) -> bool:
        if self.given.decisions is not None:
            return self.given.decisions.has_frozen_noise
        if self.given.content != "video" or not frozen.is_partly_frozen(self.sample):
            return False
        return not self.is_measured or frozen.has_frozen_noise(self.sample, self.first_model)
