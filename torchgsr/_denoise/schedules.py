"""The denoising schedules: which passes Algorithm 1 runs, and at what noise level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._core.algorithm import algorithm_1, until_converged
from .._core.context import Context
from .._core.group_filter import NoiseLeft
from .._measure.motion import FURTHEST
from .._measure.signal import Signal
from .._presets import paper, tuned
from .._presets.blending import blended
from .._presets.passes import Pass
from ..ops._device import scalar
from ..ops._statistics import image_means, per_image, root

_SHORTER = {"best": "balanced", "balanced": "fast", "fast": "fast"}
FEW_PLANES = 3  # Up to this depth, use 2-D patches: 3-D ones would find too few matches.
_BLEND = 0.12  # The relative width of the zone where two tiers are blended.
_STEPS = 32  # In that zone. With few, a batch has few plans, and a GPU few constants to upload.
_USUALLY_REMOVED = 0.5  # One pass takes at least this share of the variance off a noisy image.
_CELL = 16
_LEAST_FACTOR = 0.3  # With less, later passes would leave correlated noise behind.
_DENSE = 4


@dataclass(frozen=True)
class Published:
    """A row of the paper's table."""

    row: tuple[Any, ...]

    def run(self, signal: Signal, context: Context) -> Tensor:
        y, variance, units = signal.images, signal.variance, signal.units
        assert variance is not None and units is not None
        passes, tolerance = paper.denoising(context.settings, self.row)
        group_filter = context.group_filter(passes)
        typical = per_image(variance.flatten(2).mean(2)) + torch.finfo(y.dtype).tiny ** 0.5

        def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
            removed = image_means(_removed(z, y, context) / typical)
            return group_filter(z, NoiseLeft(variance * (1 - removed).abs()), step, number)

        estimates = algorithm_1(y, None, y, passes, filter_groups)
        x = context.observer.follow(until_converged(estimates, tolerance, units.offset.to(y.dtype)))
        context.observer.skip_the_rest()
        return x

    def __str__(self) -> str:
        return f"Algorithm 1 (the paper's row for σ up to {self.row[0]})"


@dataclass(frozen=True)
class Tuned:
    """A tier of `fast`, `balanced` or `best`. Near a limit it moves to the next in small steps."""

    tier: float  # Its fraction is the next tier's share.
    # For faint or blotchy noise, and coarse scales: 2-D patches get a faster preset's passes.
    is_short: bool = False
    is_dim: bool = False  # Whether the noise is that of a few photons.

    @classmethod
    def at(cls, noise_ratio: float, depth: int, is_short: bool, is_dim: bool) -> "Tuned":
        tier = 0.0
        for limit in _limits(depth):
            if noise_ratio > limit / 2:
                tier += min(max(math.log(noise_ratio / limit, 1 + _BLEND) + 0.5, 0), 1)
        return cls(round(tier * _STEPS) / _STEPS, is_short, is_dim)

    def unblended(self) -> "Tuned":
        return replace(self, tier=round(self.tier))

    def run(self, signal: Signal, context: Context) -> Tensor:
        lower, share = divmod(self.tier, 1)
        passes = self._passes(int(lower), signal, context)
        if share:
            passes = blended(passes, self._passes(int(lower) + 1, signal, context), share)
        return _run(passes, signal, context, self.is_short)

    def __str__(self) -> str:
        return f"Algorithm 1 (tier {self.tier:.3g}{', short' * self.is_short})"

    def _passes(self, tier: int, signal: Signal, context: Context) -> list[Pass]:
        settings, depth = context.settings, signal.images.shape[2]
        if depth > FEW_PLANES:
            return tuned.stack_denoising(settings, tier, signal.content, depth)
        preset = _SHORTER[settings.preset] if self.is_short else settings.preset
        passes = tuned.denoising(settings, tier, _image_kind(signal), preset)
        # Whitening, or stabilising few counts, overstates the noise. Every cell would seem flat.
        if self.is_short or self.is_dim:
            passes = [replace(step, flatness=0.0) for step in passes]
        return [step.reaching(depth - 1) for step in passes]


@dataclass(frozen=True)
class ForRealNoise:
    """The passes that were tuned on one kind of real noise. They have one tier, and 2-D patches."""

    kind: str  # "blotchy" or "photon".
    is_for_luma: bool = False  # Whether they get only the luma of a colour image.

    def run(self, signal: Signal, context: Context) -> Tensor:
        image = "luma" if self.is_for_luma else _image_kind(signal)
        passes = tuned.denoising(context.settings, 0, image, self.kind)
        passes = [step.reaching(signal.images.shape[2] - 1) for step in passes]
        return _run(passes, signal, context, is_short=self.kind == "blotchy")

    def __str__(self) -> str:
        return f"Algorithm 1 (for {self.kind} noise)"


def _image_kind(signal: Signal) -> str:
    return "colour" if signal.images.shape[1] > 1 else "grey"


def _removed(z: Tensor, y: Tensor, context: Context) -> Tensor:
    removed = F.mse_loss(z, y, reduction="none")
    return removed.detach() if context.settings.frozen_filters else removed


def _limits(depth: int) -> Sequence[float]:
    return tuned.STACK_LIMITS if depth > FEW_PLANES else tuned.TIER_LIMITS


def _run(passes: list[Pass], signal: Signal, context: Context, is_short: bool) -> Tensor:
    y, variance = signal.images, signal.variance
    assert variance is not None
    group_filter = context.group_filter(passes)
    if signal.decisions is not None:
        group_filter = replace(group_filter, origin=signal.decisions.origin)
    if signal.motion is not None:
        group_filter = replace(group_filter, steer=signal.motion.follow, slack=FURTHEST)
    expected = scalar(y, 1e-18).add(image_means(variance), alpha=_USUALLY_REMOVED)
    # Short schedules are for correlated noise, which does not show in the finest detail.
    variance_factor = scalar(y, _LEAST_FACTOR) if is_short else _least_factor(y, expected, context)

    def filter_groups(z: Tensor, step: Pass, number: int) -> Tensor:
        nonlocal variance_factor
        if number == 0:
            return group_filter(z, NoiseLeft(variance), step, number)
        removed = _removed(z, y, context)
        variance_factor = _variance_factor(removed, expected, least=variance_factor)
        return group_filter(z, NoiseLeft(variance, removed, variance_factor), step, number)

    return context.observer.follow(algorithm_1(y, None, y, passes, filter_groups))


def _variance_factor(removed: Tensor, expected: Tensor, least: Tensor) -> Tensor:
    """Plug-and-play solvers overstate σ. Then little is removed, so lower it for later passes.

    This is a root mean square over cells, so that a noiseless background does not decide it. It
    never falls from pass to pass, since noise that was removed once was really there.
    """
    cells = F.avg_pool2d(removed.mean(1), _CELL, ceil_mode=True)
    power = root(image_means(cells.square()), may_be_negative=False)
    return (power / expected).clamp(least, scalar(least, 1))


def _least_factor(y: Tensor, expected: Tensor, context: Context) -> Tensor:
    """Dense text leaves a small residual at the correct σ, so do not lower σ there.

    The bound rises with high-frequency power, to 1 at `_DENSE` times that of pure noise. The power
    is a harmonic mean over cells, so any smooth area keeps the bound low.
    """
    if min(y.shape[-2:]) < 2:
        return scalar(y, _LEAST_FACTOR)
    detail = F.avg_pool2d(y.diff(dim=3).diff(dim=4).square().flatten(1, 2), _CELL, ceil_mode=True)
    smoothness = image_means(expected / (detail[:, None] + expected))
    noise = 4 / _USUALLY_REMOVED  # The detail in noise alone, over `expected`.
    span = (_DENSE - 1) * noise
    least = scalar(y, -(1 + noise) / span).addcdiv(scalar(y, 1 / span), smoothness)
    return (least.detach() if context.settings.frozen_filters else least).clamp(_LEAST_FACTOR, 1)
