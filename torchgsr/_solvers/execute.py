"""Execute: pieces with equal plans go together through their stages, their schedules and back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import torch
from torch import Tensor

from . import scales
from .job import Job
from .plan import Plan, Task
from .refining import refine
from .signal import Signal, take
from .stages import through
from .survey import Layout, Survey


def execute(plan: Plan, signal: Signal, job: Job) -> Tensor:
    if plan.refines:
        signal, undo = through(plan.layout.stages, signal)
        first = replace(plan, layout=Layout(), refines=False)
        return undo(
            refine(signal, execute(first, signal, job.part(0.5, undo)), job.part(0.5, undo))
        )
    signal, undo = through((*plan.layout.stages, *plan.stages), signal)
    if not plan.schedules:
        job.observer.skip_the_rest()
        return job.observer.show(undo(signal.images).clone())

    signals = scales.split(signal, len(plan.schedules))
    pixels, coarse = sum(one.images.numel() for one in signals), None
    for scale, schedule in reversed(list(zip(signals, plan.schedules, strict=True))):
        merge = partial(scales.merge, coarse=coarse, share=signal.coarse_share)
        present = (lambda x, merge=merge: undo(merge(x))) if scale is signal else None
        coarse = merge(schedule.run(scale, job.part(scale.images.numel() / pixels, present)))
    assert coarse is not None
    return undo(coarse)


def execute_all(tasks: Sequence[Task], survey: Survey, job: Job) -> Tensor:
    """This is the one place where a batch is regrouped."""
    groups: dict[tuple[Plan, int | None], list[int]] = {}
    for number, task in enumerate(tasks):
        groups.setdefault((task.plan, number if task.plan.goes_alone else None), []).append(number)
    images = survey.given.images
    latest = [take(images, [task.piece]) for task in tasks]

    def whole(members: list[int], estimate: Tensor) -> Tensor:
        """The batch so far, with this estimate for these members."""
        if len(groups) == 1 and len(tasks) == len(images):
            return estimate
        new = dict(zip(members, estimate.split(1), strict=True))
        return _assembled(tasks, [new.get(number, old) for number, old in enumerate(latest)])

    for (plan, _), members in groups.items():
        signal = survey.signal(plan.layout).take([tasks[number].piece for number in members])
        if heaviness := [own for n in members if (own := tasks[n].heaviness) is not None]:
            signal = replace(signal, heaviness=torch.cat(heaviness))
        part = job.part(signal.images.numel() / images.numel(), partial(whole, members))
        estimate = execute(plan, signal, part)
        for number, one in zip(members, estimate.split(1), strict=True):
            latest[number] = one
    return whole(members, estimate)


def _assembled(tasks: Sequence[Task], estimates: list[Tensor]) -> Tensor:
    by_image = groupby(zip(tasks, estimates, strict=True), lambda pair: pair[0].piece.image)
    stacks = ([estimate for _, estimate in pairs] for _, pairs in by_image)
    return torch.cat([torch.cat(shots, 2) if len(shots) > 1 else shots[0] for shots in stacks])
