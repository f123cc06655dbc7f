"""The denoising schedules: which passes Algorithm 1 runs, and at what noise level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from .._presets import paper, tuned
from .._presets.passes import Pass
from ..ops._device import scalar
from ..ops._statistics import image_means, per_image, root
from .algorithm import algorithm_1, until_still
from .group_filter import NoiseLeft
from .job import Job
from .motion import FURTHEST
from .signal import Signal

_FEW_PLANES = 3  # Deep patches would find too few matches. Flat ones are sought in every plane.
_FADE = 0.06  # The relative width of the zone where two tiers' results are blended.
_USUALLY_REMOVED = 0.5  # One pass takes at least this share of the variance off a noisy image.
_CELL = 16
_LEAST_CREDIT = 0.3  # With less, later passes would leave correlated noise behind.
_DENSE = 4


class Schedule(Protocol):
    def run(self, signal: Signal, job: Job) -> Tensor:
        """The last estimate of `signal.images`. The job's observer sees them all."""


@dataclass(frozen=True)
class Published:
    """A row of the paper's table."""

    row: tuple[Any, ...]

    def run(self, signal: Signal, job: Job) -> Tensor:
        y, variance, units = signal.images, signal.variance, signal.units
        assert variance is not None and units is not None
        passes, tolerance = paper.denoising(job.settings, self.row)
        group_filter = job.group_filter(passes)
        typical = per_image(variance.flatten(2).mean(2)) + torch.finfo(y.dtype).tiny ** 0.5

        def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
            removed = image_means(_removed(z, y, job) / typical)
            return group_filter(z, NoiseLeft(variance * (1 - removed).abs()), step, number)

        estimates = algorithm_1(y, None, y, passes, filter_groups)
        x = job.observer.follow(until_still(estimates, tolerance, units.offset.to(y.dtype)))
        job.observer.skip_the_rest()
        return x


@dataclass(frozen=True)
class Tuned:
    """A tier of `fast`, `balanced` or `best`. Near a limit two are blended, so nothing jumps."""

    tier: int
    blends_the_next: bool = False
    is_short: bool = False  # Whether it runs the passes of the next faster preset.

    @classmethod
    def at(cls, heaviness: float, depth: int, is_short: bool = False) -> "Tuned":
        limits, reach = _limits(depth), (1 + _FADE) ** 0.5
        tier = sum(heaviness >= limit * reach for limit in limits)
        return cls(tier, tier < len(limits) and heaviness > limits[tier] / reach, is_short)

    def run(self, signal: Signal, job: Job) -> Tensor:
        if not self.blends_the_next:
            return self._run_tier(self.tier, signal, job)
        assert signal.heaviness is not None
        limit = _limits(signal.images.shape[2])[self.tier]
        share = per_image((signal.heaviness / limit).log() / math.log1p(_FADE) + 0.5)
        share = (share.detach() if job.settings.frozen_filters else share).to(signal.dtype)
        lower = self._run_tier(self.tier, signal, job.part(0.5, lambda x: x))
        upper = self._run_tier(self.tier + 1, signal, job.part(0.5, lambda x: lower.lerp(x, share)))
        return lower.lerp(upper, share)

    def _run_tier(self, tier: int, signal: Signal, job: Job) -> Tensor:
        _, channels, depth, _, _ = signal.images.shape
        if depth > _FEW_PLANES:
            passes = tuned.stack_denoising(job.settings, tier, signal.content, depth)
        else:
            flat = tuned.denoising(job.settings, tier, channels > 1, self.is_short)
            passes = [step.reaching(depth - 1) for step in flat]
        return _run(passes, signal, job, self.is_short)


def _removed(z: Tensor, y: Tensor, job: Job) -> Tensor:
    removed = F.mse_loss(z, y, reduction="none")
    return removed.detach() if job.settings.frozen_filters else removed


def _limits(depth: int) -> Sequence[float]:
    return tuned.STACK_LIMITS if depth > _FEW_PLANES else tuned.TIER_LIMITS


def _run(passes: list[Pass], signal: Signal, job: Job, is_short: bool) -> Tensor:
    y, variance = signal.images, signal.variance
    assert variance is not None
    group_filter = job.group_filter(passes)
    if signal.settled is not None:
        group_filter = replace(group_filter, origin=signal.settled.origin)
    if signal.motion is not None:
        group_filter = replace(group_filter, steer=signal.motion.follow, slack=FURTHEST)
    expected = scalar(y, 1e-18).add(image_means(variance), alpha=_USUALLY_REMOVED)
    # Short schedules are for correlated noise, of which the finest detail says nothing.
    credit = scalar(y, _LEAST_CREDIT) if is_short else _least_credit(y, expected, job)

    def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
        nonlocal credit
        if number == 0:
            return group_filter(z, NoiseLeft(variance), step, number)
        removed = _removed(z, y, job)
        credit = _credit(removed, expected, least=credit)
        return group_filter(z, NoiseLeft(variance, removed, credit), step, number)

    return job.observer.follow(algorithm_1(y, None, y, passes, filter_groups))


def _credit(removed: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    """Plug-and-play solvers overstate σ. Then little comes off, and later passes go gently.

    The cells' root mean square counts, so that a quiet background does not speak for the rest.
    It can only rise from pass to pass, since what came off once was there to be removed.
    """
    cells = F.avg_pool2d(removed.mean(1), _CELL, ceil_mode=True)
    power = root(image_means(cells.square()), may_be_negative=False)
    return (power / expected).clamp(least, scalar(least, 1))


def _least_credit(y: Tensor, expected: Tensor, job: Job) -> Tensor:
    """Little comes off dense print even at the true σ, so there it is no reason to go gently.

    The floor rises with the finest detail, from none for noise alone to 1 at `_DENSE` times that.
    A harmonic mean counts, so that a picture with any calm part or component is not dense.
    """
    if min(y.shape[-2:]) < 2:
        return scalar(y, _LEAST_CREDIT)
    detail = F.avg_pool2d(y.diff(dim=3).diff(dim=4).square().flatten(1, 2), _CELL, ceil_mode=True)
    calmness = image_means(expected / (detail[:, None] + expected))
    noise = 4 / _USUALLY_REMOVED  # The detail in noise alone, over `expected`.
    span = (_DENSE - 1) * noise
    least = scalar(y, -(1 + noise) / span).addcdiv(scalar(y, 1 / span), calmness)
    return (least.detach() if job.settings.frozen_filters else least).clamp(_LEAST_CREDIT, 1)
