"""Pattern removal, from top to bottom: see if frames share a pattern, plan, execute, check."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.checks import Check, checked, judge
from .._core.context import Context
from .._core.plan import Plan, Stage, through
from .._inpaint.inpainting import inpaint
from .._measure.signal import Piece, Signal
from ..ops._device import read
from ..ops._pyramid import exclude
from ..ops._statistics import Units
from .checks import AddsNoPattern, IsNotTheScene, NoStripesRemain, Removal
from .clipping import Clipping
from .fitting import even_gradients
from .pixel_offsets import offset_level
from .refinement import Refinement
from .stages import Cleaning, level_lines, remove_stripes, remove_waves

LEAST_SIDE = 32
MOST_COLOURS = 4  # More channels are a stack of bands.
_STAGES: dict[str | None, tuple[Stage, ...]] = {
    None: (remove_waves, level_lines, remove_stripes),
    "stripes": (level_lines, remove_stripes),
    "periodic": (remove_waves,),
}
KINDS = tuple(_STAGES)
_SHARED = 6.0  # In standard errors: how well each frame's gradients must agree with another's.

_log = logging.getLogger("torchgsr.pattern")


def remove_patterns(given: Signal, kind: str | None, context: Context) -> Tensor:
    """Alpha and no-data pixels come back as they are. Gradients pass straight through."""
    results, remover = [], _Remover(kind)
    for number in range(count := len(given.images)):
        one = given.take([Piece(number)])
        colours = one.images.shape[1] - any(one.has_alpha)
        frames = one.filled().images[0, :colours].detach()
        observed = None if one.observed is None else one.observed[0, :colours].expand_as(frames)
        with torch.no_grad():
            result = remover.of_stack(frames, observed, context.part(1 / count))
        result = result if observed is None else result.where(observed, one.images[0, :colours])
        results.append(torch.cat([result, one.images[0, colours:]]).detach())
    if not remover.has_found:
        advice = 'pass kind="stripes" or "periodic" (--kind) to look for a fainter one, or ' * (
            not kind
        )
        context.doubt(f"no pattern was found, so nothing changed; {advice}call denoise for noise")
    result = torch.stack(results)
    if given.images.requires_grad:
        result = result + (given.images - given.images.detach()).nan_to_num()
    context.observer.skip_the_rest()
    return context.observer.show(result)


@dataclass
class _Remover:
    kind: str | None
    has_found: bool = False

    def of_stack(self, frames: Tensor, observed: Tensor | None, context: Context) -> Tensor:
        """`(C, T, H, W)`. What the frames share goes first, and then what each has of its own."""
        if len(frames) > MOST_COLOURS:
            bands = None if observed is None else observed.flatten(0, 1)[None]
            return self.of_stack(frames.flatten(0, 1)[None], bands, context).view_as(frames)
        count, is_expected = frames.shape[1], self.kind is not None

        def alone(number: int, context: Context) -> Tensor:
            seen = None if observed is None else observed[:, number, None]
            return self._removed(frames[:, number, None], seen, is_expected, context)

        if count > 1 and _share_detail(frames):
            shared = self._removed(frames, observed, is_expected, context.part(0.5))
            is_expected &= shared is frames
            frames, context = shared, context.part(0.5)
            # One frame in many would show a pattern by chance, and then flicker.
            if sum(self._shows_one(frames[:, n * count // 4, None]) for n in (1, 2, 3)) < 2:
                return frames
        return torch.cat([alone(n, context.part(1 / count)) for n in range(count)], 1)

    def _shows_one(self, frame: Tensor) -> bool:
        cleaning = Cleaning(_standardised(frame, frame.dtype)[0], None, False)
        return bool(through(_STAGES[self.kind], cleaning)[0].found)

    def _removed(
        self, frames: Tensor, observed: Tensor | None, is_expected: bool, context: Context
    ) -> Tensor:
        images, undo = _standardised(frames, context.dtype)
        clipping, usable = Clipping.of(frames), None if observed is None else observed.all(0, True)
        if clipping is not None:
            usable = exclude(clipping.plateaus().all(0, keepdim=True), usable)
        cleaning = through(_STAGES[self.kind], Cleaning(images, usable, is_expected))[0]
        offsets = 0.0 if self.kind else offset_level(cleaning.images)
        found = [*cleaning.found, *["an offset for each pixel"] * bool(offsets)]
        if not found:
            return frames
        self.has_found = True
        _log.debug("found %s", "; ".join(found))
        judge(IsNotTheScene(), cleaning.is_sure, context)
        result = Plan((), Refinement(offsets)).run(cleaning, context.part(0.7))
        if cleaning.dead is not None:
            result = _inpainted(result, cleaning.dead, context.part(0.3))
        if clipping is not None:
            alive = (one if cleaning.dead is None else one & ~cleaning.dead for one in clipping)
            result = Clipping(*alive).kept(images, result)
        checks: list[Check[Removal]] = [AddsNoPattern()]
        checks += [NoStripesRemain()] * (self.kind != "periodic")
        result = checked(result[None], lambda x: Removal(images[None], x), checks, context)[0]
        return frames + undo(result - images)


def _standardised(frames: Tensor, dtype: torch.dtype) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """With a function from a change in them to that in `frames`."""
    units = Units.of(frames[None], dtype)
    images = units.apply(frames[None])[0]
    spread = images.std() + 1e-20
    return images / spread, lambda change: (change * spread).to(frames) * units.scale[0]


def _share_detail(frames: Tensor) -> bool:
    """Whether nearly every frame has some in common with a distant one. Unrelated ones do not."""
    count, frames = frames.shape[1], _standardised(frames, frames.dtype)[0]
    scores = []
    for number in range(0, count, -(-count // 16)):
        pair = number, (number + count // 2) % count
        first, second = (even_gradients(frames[:, n, None], None) for n in pair)
        products = (first * second).sum(1)
        scores.append(products.sum() / (products.norm() + 1e-20))
    return bool(read((torch.stack(scores) > _SHARED).float().mean() >= 0.9))


def _inpainted(frames: Tensor, dead: Tensor, context: Context) -> Tensor:
    images = frames.transpose(0, 1)[:, :, None]
    observed, sigma = ~dead.expand_as(images), images.new_zeros(len(images), 1, 1, 1, 1)
    filled = inpaint(Signal(images, context.dtype, sigma, observed=observed), context)
    return filled[:, :, 0].transpose(0, 1)
