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
from .._recording.recorder import record_better_noise
from ..ops._device import has_values, read
from ..ops._local import blur, ramp
from ..ops._statistics import Units
from . import background, events, flicker, frozen
from .stack_measurements import Stack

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
_REPEATS = 1.1, 1.6  # Of `background.repeated_power`: where mending starts, and where it is full.
_RETRY_STRENGTH = 1.4  # For a fluctuation that kept some noise, as happens with correlated noise.
_NEARLY_ALL = 0.95  # Of the frame.


class Denoised(NamedTuple):
    """What the checks of a stack look at, and the means to denoise it again."""

    stack: Stack
    denoise: Denoise
    result: Tensor

    def refiltered(self, context: Context) -> Iterator[Tensor]:
        """The result under the stack's `refit` model, if it has one that can be trusted."""
        if (refit := self.stack.refit) and refit.looks_like_noise:
            record_better_noise(refit.model, self.stack.given.place)
            yield self.denoise(replace(self.stack.given, model=refit.model), context)

    def denoiser(self, context: Context) -> Callable[[Signal], Tensor]:
        return lambda signal: self.denoise(signal, context)

    def filled_input(self) -> Signal:
        """The input, with the result in its holes and impulses, so that nothing came off them."""
        given, observed = self.stack.given, self.stack.observed
        images = given.images if observed is None else given.images.where(observed, self.result)
        return replace(given, images=images, observed=None, hot_pixels=False)

    def input_with_model(self) -> Signal:
        return replace(self.filled_input(), model=self.stack.model)

    def samples(self) -> tuple[Tensor, Tensor]:
        """Of the input and of the result, from about -1 to 1."""
        seen = self.filled_input()
        y, x = (sample_of(one).images for one in (seen, seen.with_images(self.result)))
        units = Units.of(y, seen.dtype)
        return units.apply(y), units.apply(x)


@dataclass(frozen=True)
class LevelAgreesWithDifferences(Check[Denoised]):
    """The share of the variance that is new in each frame which the result still holds."""

    stack: Stack
    name = "the level agrees with the frames' differences"
    limit = 0.25

    def measure(self, evidence: Denoised) -> list[float]:
        before, after = (differences.fresh_variance(one).mean() for one in evidence.samples())
        return [read(after / before.clamp(min=1e-12))]

    def safer(self, evidence: Denoised, context: Context) -> Iterator[Tensor]:
        return evidence.refiltered(context)

    def doubt(self, verdict: Verdict) -> str | None:
        """If the level is right, what stays is the scene's change, or what `strength` leaves."""
        refit = self.stack.refit
        return LEVEL_DOUBT if refit and not refit.looks_like_noise else None


@dataclass(frozen=True)
class RemovedDoesNotRepeatInDepth(Check[Denoised]):
    """The correlation of what was removed from slices two apart, at low frequencies."""

    stack: Stack
    name = "what was removed does not repeat in depth"
    limit = 0.3

    def measure(self, evidence: Denoised) -> list[float]:
        y, x = evidence.samples()
        first, _, third = triplets(y - x)
        both = blur(torch.stack([first, third]), 4)
        return [read(both.prod(0).mean() / both.square().mean().clamp(min=1e-12))]

    def safer(self, evidence: Denoised, context: Context) -> Iterator[Tensor]:
        return evidence.refiltered(context)

    def doubt(self, verdict: Verdict) -> str | None:
        """If no better spectrum was found, what repeats is shared noise, as after resampling."""
        is_no_better = self.stack.refit and verdict.last >= verdict.first
        return _LOST_DOUBT.format(plane="slice") if is_no_better else None


class RemovedDoesNotRepeat(Check[Denoised]):
    """The share of the frame in which what was removed repeats from frame to frame.

    Only that part is mended, so tiles need not agree on the verdict.
    """

    name = "what was removed does not repeat"
    limit = 0.15

    @torch.no_grad()
    def measure(self, evidence: Denoised) -> list[float]:
        return [read(self._share_to_mend(evidence).mean())]

    def safer(self, evidence: Denoised, context: Context) -> Iterator[Tensor]:
        denoise = evidence.denoiser(context)
        given = evidence.input_with_model()
        mended = background.denoise_in_two_parts(given, evidence.result, denoise)
        yield evidence.result.lerp(mended, self._share_to_mend(evidence).to(mended.dtype))

    def doubt(self, verdict: Verdict) -> str | None:
        """Some repetition may well stay, since a codec copies noise from frame to frame."""
        return _LOST_DOUBT.format(plane="frame") if verdict.last > _NEARLY_ALL else None

    @staticmethod
    def _share_to_mend(evidence: Denoised) -> Tensor:
        return ramp(background.repeated_power(evidence.filled_input(), evidence.result), *_REPEATS)


class StillSceneDoesNotFlicker(Check[Denoised]):
    """The share of the result's own variance that is new in each frame.

    Where a scene is far fainter than its noise, the little noise that stays can still drown it.
    """

    name = "a still scene does not flicker"
    limit = 0.03

    def measure(self, evidence: Denoised) -> list[float]:
        return [read(flicker.flickering_share(*evidence.samples()))]

    def safer(self, evidence: Denoised, context: Context) -> Iterator[Tensor]:
        given, denoise = evidence.input_with_model(), evidence.denoiser(context)
        harder = background.denoise_in_two_parts(given, evidence.result, denoise, _RETRY_STRENGTH)
        yield flicker.harder_where_still(given, evidence.result, harder)

    def doubt(self, verdict: Verdict) -> None:
        """What still changes may be the scene, such as cells that fire."""


class EventsKeepTheirHeight(Check[Denoised]):
    """The clearest flattened event's significance. Each is mended alone, so no seam shows."""

    name = "brief events keep their height"
    limit = 1.0

    def measure(self, evidence: Denoised) -> list[float]:
        return [read(events.greatest_significance(evidence.filled_input(), evidence.result))]

    def safer(self, evidence: Denoised, context: Context) -> Iterator[Tensor]:
        yield events.with_events(evidence.filled_input(), evidence.result)

    def doubt(self, verdict: Verdict) -> str | None:
        """Every event that was found has been put back, as far as it is certain."""
        return None


class FrozenPartsLoseTheirNoise(Check[Denoised]):
    """How many times more was removed from the other parts than from the frozen ones."""

    name = "frozen parts lose their noise"
    limit = 1.5

    def measure(self, evidence: Denoised) -> list[float]:
        y, x = evidence.samples()
        removed, is_frozen = (y - x).square().mean(1, keepdim=True), frozen.frozen_pixels(y)
        live, copied = ((removed * one).sum() / (one.sum() + 1) for one in (~is_frozen, is_frozen))
        return [read(is_frozen.any() * live / (copied + 1e-12))]

    def safer(self, evidence: Denoised, context: Context) -> Iterator[Tensor]:
        denoise = evidence.denoiser(context)
        yield frozen.frame_by_frame_where_frozen(
            evidence.input_with_model(), evidence.result, denoise
        )

    def doubt(self, verdict: Verdict) -> str | None:
        """An image filter removes less than one along time, and that is all there is to do."""
        return None


def can_be_checked(given: Signal, context: Context) -> bool:
    """The paper's presets stay as published, and what a strength of 0 spares stays as it is."""
    depth, *sides = given.images.shape[2:]
    is_large = depth >= LEAST_PLANES and min(sides) >= differences.SIDE
    is_tuned = all(context.settings._strengths) and not paper.is_paper(context.settings)
    has_palette = any(facts.has_palette for facts in given.facts)
    if has_palette or not (is_large and is_tuned and has_values(given.images)):
        return False
    peak = torch.stack(given.images.detach().aminmax()).abs().amax()
    return bool(read(peak < torch.finfo(peak.dtype).max / _HEADROOM))


def checks_for(stack: Stack) -> list[Check[Denoised]]:
    """In order: each looks at what those before it have left."""
    if stack.given.content == "volume":
        return [RemovedDoesNotRepeatInDepth(stack)] if stack.is_measured else []
    checks: list[Check[Denoised]] = []
    if stack.camera.is_fixed and stack.is_measured:
        checks.append(LevelAgreesWithDifferences(stack))
    if stack.has_frozen_noise:  # That noise repeats, and is rightly removed.
        checks.append(FrozenPartsLoseTheirNoise())
    elif stack.camera.is_fixed:
        model = stack.given.model
        is_estimate = stack.is_measured or (model is not None and model._is_estimate)
        if_estimate = [StillSceneDoesNotFlicker()] * is_estimate
        checks += [RemovedDoesNotRepeat(), *if_estimate, EventsKeepTheirHeight()]
    return checks
