"""Runs the plans of a batch. Pieces with equal plans go together."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.context import Context
from .._core.plan import Plan
from .._measure.analysis import Analysis
from .._measure.layout import Layout
from .._measure.signal import Piece, take


class PlannedPiece(NamedTuple):
    piece: Piece
    layout: Layout
    plan: Plan
    goes_alone: bool = False  # Whether its stages or schedule can take only one piece at a time.


def execute(planned: Sequence[PlannedPiece], analysis: Analysis, context: Context) -> Tensor:
    """This is the one place where a batch is regrouped."""
    groups: dict[tuple[Layout, Plan, int | None], list[int]] = {}
    for number, (_, layout, plan, goes_alone) in enumerate(planned):
        groups.setdefault((layout, plan, number if goes_alone else None), []).append(number)
    images = analysis.given.images
    latest = [take(images, [one.piece]) for one in planned]

    def whole(members: list[int], estimate: Tensor) -> Tensor:
        """The batch so far, with this estimate for these members."""
        if len(groups) == 1 and len(planned) == len(images):
            return estimate
        new = dict(zip(members, estimate.split(1), strict=True))
        return _assembled(planned, [new.get(number, old) for number, old in enumerate(latest)])

    for (layout, plan, _), members in groups.items():
        signal = analysis.signal(layout).take([planned[number].piece for number in members])
        part = context.part(signal.images.numel() / images.numel(), partial(whole, members))
        estimate = plan.run(signal, part)
        for number, one in zip(members, estimate.split(1), strict=True):
            latest[number] = one
    return whole(members, estimate)


def _assembled(planned: Sequence[PlannedPiece], estimates: list[Tensor]) -> Tensor:
    by_image = groupby(zip(planned, estimates, strict=True), lambda pair: pair[0].piece.image)
    stacks = ([estimate for _, estimate in pairs] for _, pairs in by_image)
    return torch.cat([torch.cat(parts, 2) if len(parts) > 1 else parts[0] for parts in stacks])
