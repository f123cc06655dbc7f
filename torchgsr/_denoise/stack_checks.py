"""The checks on a denoised clip or volume. What its planes share shows what was noise."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import Check
from .._core.context import Context
from .._core.verdict import Verdict
from .._measure import differences
from .._measure.signal import Signal
from .._measure.triplets import sample_of, triplets
from .._presets import paper
from ..ops._device import has_values, read
from ..ops._local import blur, ramp
from ..ops._statistics import Units
from . import background, events, frozen
from .stack_facts import Stack

Denoise = Callable[[Signal, Context], Tensor]  # Measures, plans and executes.

LEAST_PLANES = 4
LEVEL_DOUBT = (
    "the frames differ by far more than the noise that was measured, and most of that was kept; "
    "if it is noise, pass its level as sigma (--sigma on the command line)"
)
_LOST_DOUBT = (
    "what was removed repeats from one {plane} to the next, so it holds some of the scene; pass a "
    "lower sigma or Settings(strength=...) (--sigma and --strength on the command line)"
)
_HEADROOM = 1024  # Under the largest float, for sums and differences of frames.
_REPEATS = 1.1, 1.6  # Of `background.repeated_power`: from where it is mended, in part and in full.


class Outcome(NamedTuple):
    stack: Stack
    denoise: Denoise
    result: Tensor

    def refiltered(self, context: Context) -> Iterator[Tensor]:
        if (refit := self.stack.refit) and refit.looks_like_noise:
            yield self.denoise(replace(self.stack.given, model=refit.model), context)

    def denoiser(self, context: Context) -> Callable[[Signal], Tensor]:
        return lambda signal: self.denoise(signal, context)

    def seen(self) -> Signal:
        """The input, with the result in its holes and impulses, so that nothing came off them."""
        given, observed = self.stack.given, self.stack.observed
        images = given.images if observed is None else given.images.where(observed, self.result)
        return replace(given, images=images, observed=None, hot_pixels=False)

    def modelled(self) -> Signal:
        return replace(self.seen(), model=self.stack.model)

    def samples(self) -> tuple[Tensor, Tensor]:
        """Of the input and of the result, from about -1 to 1."""
        seen = self.seen()
        y, x = (sample_of(one).images for one in (seen, seen.with_images(self.result)))
        units = Units.of(y, seen.dtype)
        return units.apply(y), units.apply(x)


@dataclass(frozen=True)
class LevelAgreesWithDifferences(Check[Outcome]):
    """The share that stays of the variance that is new in each frame."""

    stack: Stack
    name = "the level agrees with the frames' differences"
    limit = 0.25

    def measure(self, evidence: Outcome) -> list[float]:
        before, after = (differences.fresh_variance(one).mean() for one in evidence.samples())
        return [read(after / before.clamp(min=1e-12))]

    def safer(self, evidence: Outcome, context: Context) -> Iterator[Tensor]:
        return evidence.refiltered(context)

    def doubt(self, verdict: Verdict) -> str | None:
        """If the level is right, what stays is the scene's change, or what `strength` leaves."""
        refit = self.stack.refit
        return LEVEL_DOUBT if refit and not refit.looks_like_noise else None


@dataclass(frozen=True)
class RemovedDoesNotRepeatInDepth(Check[Outcome]):
    """The correlation of what was removed from slices two apart, at low frequencies."""

    stack: Stack
    name = "what was removed does not repeat in depth"
    limit = 0.3

    def measure(self, evidence: Outcome) -> list[float]:
        y, x = evidence.samples()
        first, _, third = triplets(y - x)
        both = blur(torch.stack([first, third]), 4)
        return [read(both.prod(0).mean() / both.square().mean().clamp(min=1e-12))]

    def safer(self, evidence: Outcome, context: Context) -> Iterator[Tensor]:
        return evidence.refiltered(context)

    def doubt(self, verdict: Verdict) -> str | None:
        """If the spectrum is right, it is the noise that slices share, as after resampling."""
        is_no_better = self.stack.refit and verdict.last >= verdict.first
        return _LOST_DOUBT.format(plane="slice") if is_no_better else None


class RemovedDoesNotRepeat(Check[Outcome]):
    """The share of the frame where it does. Only that is mended, so tiles need not agree."""

    name = "what was removed does not repeat"
    limit = 0.15

    @torch.no_grad()
    def measure(self, evidence: Outcome) -> list[float]:
        return [read(self._where(evidence).mean())]

    def safer(self, evidence: Outcome, context: Context) -> Iterator[Tensor]:
        denoise = evidence.denoiser(context)
        mended = background.in_two_parts(evidence.modelled(), evidence.result, denoise)
        yield evidence.result.lerp(mended, self._where(evidence).to(mended.dtype))

    def doubt(self, verdict: Verdict) -> str | None:
        """Some repetition may well stay, since a codec copies noise from frame to frame."""
        return _LOST_DOUBT.format(plane="frame") if verdict.last > 0.95 else None

    @staticmethod
    def _where(evidence: Outcome) -> Tensor:
        return ramp(background.repeated_power(evidence.seen(), evidence.result), *_REPEATS)


class EventsKeepTheirHeight(Check[Outcome]):
    """The strongest evidence of a flattened event. Each is mended alone, so no seam shows."""

    name = "brief events keep their height"
    limit = 1.0

    def measure(self, evidence: Outcome) -> list[float]:
        return [read(events.largest_loss(evidence.seen(), evidence.result))]

    def safer(self, evidence: Outcome, context: Context) -> Iterator[Tensor]:
        yield events.with_events(evidence.seen(), evidence.result)

    def doubt(self, verdict: Verdict) -> str | None:
        """Every event that was found has been put back, as far as it is certain."""
        return None


class FrozenPartsLoseTheirNoise(Check[Outcome]):
    """How many times more was removed from the other parts than from the frozen ones."""

    name = "frozen parts lose their noise"
    limit = 1.5

    def measure(self, evidence: Outcome) -> list[float]:
        y, x = evidence.samples()
        removed, is_frozen = (y - x).square().mean(1, keepdim=True), frozen.frozen_pixels(y)
        live, copied = ((removed * one).sum() / (one.sum() + 1) for one in (~is_frozen, is_frozen))
        return [read(is_frozen.any() * live / (copied + 1e-12))]

    def safer(self, evidence: Outcome, context: Context) -> Iterator[Tensor]:
        denoise = evidence.denoiser(context)
        yield frozen.frame_by_frame_where_frozen(evidence.modelled(), evidence.result, denoise)

    def doubt(self, verdict: Verdict) -> str | None:
        """An image filter removes less than one along time, and that is all there is to do."""
        return None


def can_be_checked(given: Signal, context: Context) -> bool:
    """The paper's presets stay as published, and what a strength of 0 spares stays as it is."""
    depth, *sides = given.images.shape[2:]
    is_large = depth >= LEAST_PLANES and min(sides) >= differences.SIDE
    is_tuned = all(context.settings._strengths) and not paper.is_paper(context.settings)
    if not (is_large and is_tuned and has_values(given.images)):
        return False
    peak = torch.stack(given.images.detach().aminmax()).abs().amax()
    return bool(read(peak < torch.finfo(peak.dtype).max / _HEADROOM))


def checks_for(stack: Stack) -> list[Check[Outcome]]:
    """In order: each looks at what those before it have left."""
    if stack.given.content == "volume":
        return [RemovedDoesNotRepeatInDepth(stack)] if stack.is_measured else []
    checks: list[Check[Outcome]] = []
    if stack.camera.is_fixed and stack.is_measured:
        checks.append(LevelAgreesWithDifferences(stack))
    if stack.has_frozen_noise:  # That noise repeats, and is rightly removed.
        checks.append(FrozenPartsLoseTheirNoise())
    elif stack.camera.is_fixed:
        checks += [RemovedDoesNotRepeat(), EventsKeepTheirHeight()]
    return checks
