"""What the checks of a clip or a volume ask about their input."""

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
    estimate: NoiseModel | None = None  # What the estimator found, if it was kept.

    @property
    def is_measured(self) -> bool:
        """A level from the user is kept. A tile's was settled on the sample."""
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
        if self.estimate is not None:
            return self.estimate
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
