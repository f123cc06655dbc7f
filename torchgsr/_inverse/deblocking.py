"""Deblocking, from top to bottom: find each image's quantisation tables, plan, execute, check."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._core.checks import checked
from .._core.context import Context
from .._core.plan import Plan, through, unchanged
from .._measure.layout import Layout
from .._measure.signal import Piece, Signal
from .._noise.earlier_jpeg import earlier_coding
from .._noise.jpeg_tables import estimate_coding, fits
from .._presets import tuned
from .._presets.tuned import Annealing
from ..ops._jpeg import Coding
from .admm import solve
from .edits import Edits, edited_pixels
from .terms.intervals import QuantisationIntervals

_FAR = 1e6  # On the scale of 0 to 255. Larger values are no JPEG's, and could overflow.


@dataclass(frozen=True)
class Deblocking:
    coding: Coding
    annealing: Annealing
    scale: float  # From the image's units to the file's, 0 to 255.
    edited: Tensor  # The pixels of each plane that did not come from the file.

    def run(self, signal: Signal, context: Context) -> Tensor:
        term = QuantisationIntervals(_from_0_to_255(signal, self.scale), self.coding)
        return solve(term, self.annealing, context.part(1, lambda x: x / self.scale)) / self.scale

    def __str__(self) -> str:
        return f"ADMM (quantisation intervals, {len(self.annealing.passes)} passes)"


def deblock(given: Signal, coding: Coding | None, scale: float, context: Context) -> Tensor:
    """`coding` is what the file said, which may no longer hold for the pixels."""
    pieces = [given.take([Piece(number)]) for number in range(len(given.images))]
    plans = [plan_deblocking(one, coding, scale, context) for one in pieces]
    results = [one.images for one in pieces]

    def whole(number: int, x: Tensor) -> Tensor:
        return torch.cat([*results[:number], x, *results[number + 1 :]])

    for number, (piece, plan) in enumerate(zip(pieces, plans, strict=True)):
        results[number] = plan.run(piece, context.part(1 / len(plans), partial(whole, number)))
    edited = [getattr(plan.schedule, "edited", None) for plan in plans]
    return checked(torch.cat(results), unchanged, [Edits(given.images, edited, scale)], context)


def plan_deblocking(image: Signal, coding: Coding | None, scale: float, context: Context) -> Plan:
    stages = Layout(any(image.has_alpha)).stages
    y = _from_0_to_255(through(stages, image)[0], scale)
    coding = coding if coding and fits(coding, y) else estimate_coding(y)
    earlier = earlier_coding(y, coding)
    coding, later = (coding, None) if earlier is None else (earlier, coding)
    if coding is None:
        context.warn(
            "no JPEG quantisation shows in this image, so it comes back as it is; pass what "
            "read_image or PIL.Image.open gives for the file, before any resizing or editing"
        )
        return Plan()
    annealing = tuned.annealing(context.settings, "deblock", y.shape[1] > 1)
    return Plan(stages, Deblocking(coding, annealing, scale, edited_pixels(y, coding, later)))


def _from_0_to_255(signal: Signal, scale: float) -> Tensor:
    return (scale * signal.images).clamp(-_FAR, _FAR)
