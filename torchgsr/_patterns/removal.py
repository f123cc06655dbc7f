"""Pattern removal, from top to bottom: see if frames share a pattern, plan, execute, check."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import Check, checked, judge
from .._core.context import Context
from .._core.plan import Plan
from .._inpaint.inpainting import inpaint
from .._measure.facts import MOST_CHANNELS
from .._measure.signal import Piece, Signal
from .._recording.recorder import record_finding, timed
from ..ops._device import read
from ..ops._pyramid import exclude
from ..ops._statistics import Units
from .checks import AddsNoPattern, BeforeAfter, IsNotTheScene, NoStripesRemain
from .clipping import Clipping
from .fitting import normalised_gradients
from .pixel_offsets import offset_level
from .refinement import Refinement
from .stages import Removal, correct_bad_lines, remove_stripes, remove_waves

LEAST_SIDE = 32
_STAGES: dict[str | None, tuple[Callable[[Removal], Removal], ...]] = {
    None: (remove_waves, correct_bad_lines, remove_stripes),
    "stripes": (correct_bad_lines, remove_stripes),
    "periodic": (remove_waves,),
}
KINDS = tuple(_STAGES)
_BACKGROUND = 0.25  # A wider plateau is a flat background, which shows that there is no pattern.
_SHARED = 6.0  # In standard errors: how well each frame's gradients must agree with another's.


def remove_patterns(
    given: Signal, kind: str | None, context: Context, searched: str | None = "this image"
) -> Tensor:
    """Alpha and no-data pixels come back as they are. Gradients pass straight through.

    `searched` names `given` in the warning that nothing was found. With `None` there is none.
    """
    results, remover = [], _Remover(kind)
    for number in range(count := len(given.images)):
        one = given.take([Piece(number)])
        colours = one.images.shape[1] - any(one.has_alpha)
        frames = one.filled().images[0, :colours].detach()
        observed = None if one.observed is None else one.observed[0, :colours].expand_as(frames)
        with torch.no_grad():
            result = remover.of_stack(frames, observed, context.at(one.place).part(1 / count))
        result = result if observed is None else result.where(observed, one.images[0, :colours])
        results.append(torch.cat([result, one.images[0, colours:]]).detach())
    if searched and not remover.has_found:
        fainter = (
            "" if kind else 'pass kind="stripes" or "periodic" (--kind) for a fainter one, or '
        )
        context.doubt(f"no pattern was found in {searched}; {fainter}call denoise for random noise")
    result = torch.stack(results)
    if given.images.requires_grad:
        result = result + (given.images - given.images.detach()).nan_to_num()
    context.observer.skip_the_rest()
    return context.observer.show(result)


class _Fit(NamedTuple):
    removal: Removal
    images: Tensor  # The frames at unit variance, before any pattern was removed.
    undo: Callable[[Tensor], Tensor]  # Scales a change in those back to the frames' units.
    clipping: Clipping | None


@dataclass
class _Remover:
    kind: str | None
    has_found: bool = False

    def of_stack(self, frames: Tensor, observed: Tensor | None, context: Context) -> Tensor:
        """`(C, T, H, W)`. What the frames share goes first, and then what each has of its own."""
        if len(frames) > MOST_CHANNELS:  # Then they are a stack of bands.
            bands = None if observed is None else observed.flatten(0, 1)[None]
            return self.of_stack(frames.flatten(0, 1)[None], bands, context).view_as(frames)
        count, is_expected = frames.shape[1], self.kind is not None

        def seen(number: int) -> Tensor | None:
            return None if observed is None else observed[:, number, None]

        if count > 1 and _share_detail(frames):
            frames = self._removed(frames, observed, is_expected, context.part(0.5))
            is_expected, context = is_expected and not self.has_found, context.part(0.5)
            # One frame in many would show a pattern by chance, and then flicker.
            tried = {n * count // 4 for n in (1, 2, 3)}
            alone = (self._fitted(frames[:, n, None], seen(n), is_expected, context) for n in tried)
            if 2 * sum(bool(one.removal.found) for one in alone) < len(tried):
                return frames
        results = []
        for n in range(count):
            own = context.at(context.place.picked("plane", [n])).part(1 / count)
            results.append(self._removed(frames[:, n, None], seen(n), is_expected, own))
        return torch.cat(results, 1)

    @timed("finding patterns")
    def _fitted(
        self, frames: Tensor, observed: Tensor | None, is_expected: bool, context: Context
    ) -> _Fit:
        usable = None if observed is None else observed.all(0, keepdim=True)
        if (clipping := Clipping.of(frames)) is not None:
            plateaus = clipping.plateaus().all(0, keepdim=True)
            usable = exclude(plateaus & (plateaus.float().mean() < _BACKGROUND), usable)
        images, undo = _standardised(frames, context.dtype)
        removal = Removal(images, usable, is_expected)
        for stage in _STAGES[self.kind]:
            removal = stage(removal)
        return _Fit(removal, images, undo, clipping)

    def _removed(
        self, frames: Tensor, observed: Tensor | None, is_expected: bool, context: Context
    ) -> Tensor:
        removal, images, undo, clipping = self._fitted(frames, observed, is_expected, context)
        if offsets := 0.0 if self.kind else offset_level(removal.images):
            removal = removal.after(removal.images, "an offset for each pixel")
        if not removal.found:
            return frames
        self.has_found = True
        record_finding("pattern", f"found {'; '.join(removal.found)}")
        judge(IsNotTheScene(), removal.is_sure, context)
        result = Plan((), Refinement(offsets)).run(removal, context.part(0.7))
        if removal.dead is not None:
            result = _inpainted(result, removal.dead, context.part(0.3))
        if clipping is not None:
            result = clipping.kept(images, result, removal.dead)
        checks: list[Check[BeforeAfter]] = [AddsNoPattern()]
        if removal.stripes:
            checks.append(NoStripesRemain())
        result = checked(result[None], lambda x: BeforeAfter(images[None], x), checks, context)[0]
        return frames + undo(result - images)


def _standardised(frames: Tensor, dtype: torch.dtype) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The frames at unit variance, and a function that scales a change in them back."""
    units = Units.of(frames[None], dtype)
    images = units.apply(frames[None])[0]
    std = images.std() + 1e-20
    return images / std, lambda change: (change * std).to(frames) * units.scale[0]


def _share_detail(frames: Tensor) -> bool:
    """Whether nearly every frame has some in common with a distant one. Unrelated ones do not."""
    count, frames = frames.shape[1], _standardised(frames, frames.dtype)[0]
    scores = []
    for number in range(0, count, -(-count // 16)):
        pair = number, (number + count // 2) % count
        first, second = (normalised_gradients(frames[:, n, None], None) for n in pair)
        products = (first * second).sum(1)
        scores.append(products.sum() / (products.norm() + 1e-20))
    return bool(read((torch.stack(scores) > _SHARED).float().mean() >= 0.9))


def _inpainted(frames: Tensor, dead: Tensor, context: Context) -> Tensor:
    images = frames.transpose(0, 1)[:, :, None]
    observed, sigma = ~dead.expand_as(images), images.new_zeros(len(images), 1, 1, 1, 1)
    place = context.place.with_planes_as_images()
    filled = inpaint(Signal(images, context.dtype, sigma, observed=observed, place=place), context)
    return filled[:, :, 0].transpose(0, 1)
