"""What tasks call to add to the record. Each returns at once if there is none."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .place import Place
from .record import OTHER_WORK, Call, PlanRecord, Record, ScheduleRecord

_active: ContextVar[Record | None] = ContextVar("torchgsr_record", default=None)
active_record = _active.get


@contextmanager
def recording(record: Record | None) -> Iterator[None]:
    token = _active.set(record)
    try:
        yield
        if record is not None:
            record.switch_to(OTHER_WORK)
    finally:
        _active.reset(token)


def record_call(call: Call, sigma: Any, run: Callable[[], Any]) -> Any:
    """A call within another, as from a user's operator, stays out of the record."""
    record = active_record()
    if record is None or record.is_in_call:
        with recording(None):
            return run()
    if record.call is not None and record.is_of_one_call:
        raise ValueError(
            f"explain reports on one call, but {call.name} was called after {record.call.name}; "
            "explain each by itself"
        )
    record.call, record.is_in_call = record.call or call, True
    record_given_noise(sigma)
    try:
        call.result = run()
    finally:
        record.is_in_call = False
    return call.result


@contextmanager
def timed(step: str, lists_inner_steps: bool = True) -> Iterator[None]:
    """Without `lists_inner_steps`, the steps and plans inside it are not listed by themselves."""
    record = active_record()
    if record is None or record.is_auxiliary:
        yield
        return
    outer, record.is_auxiliary = record.switch_to(step), not lists_inner_steps
    try:
        yield
    finally:
        record.is_auxiliary = False
        record.switch_to(outer)


@contextmanager
def running_plan(plan: object, place: Place) -> Iterator[None]:
    """A plan within another is part of it."""
    record = active_record()
    if record is None or record.plan is not None:
        yield
        return
    record.plan = PlanRecord(str(plan), place, record.is_auxiliary)
    record.plans.append(record.plan)
    try:
        yield
    finally:
        record.plan = None


def record_schedule(place: Place) -> ScheduleRecord | None:
    if (record := active_record()) is None:
        return None
    record.release_oldest()
    record.schedules.append(schedule := ScheduleRecord(place))
    if record.plan is not None:
        record.plan.schedules.append(schedule)
    return schedule


def record_finding(topic: str, text: str) -> None:
    """It also goes to the logger `torchgsr.<topic>`."""
    logging.getLogger(f"torchgsr.{topic}").debug("%s", text)
    if (record := active_record()) is not None:
        record.findings.append(text)


def record_given_noise(sigma: Any) -> None:
    record = active_record()
    if record is not None and record.noise is None and sigma is not None:
        # A copy, in a type that `torch.load` takes.
        sigma = sigma.item() if isinstance(sigma, np.generic) else sigma
        record.noise = sigma.detach().clone() if isinstance(sigma, Tensor) else sigma
        record.is_noise_given = True


def record_task(settings: Any, content: str, device: Any = None, is_deferred: bool = False) -> None:
    if (record := active_record()) is not None:
        if record.settings is None:
            record.settings, record.content, record.is_deferred = settings, content, is_deferred
        record.device = record.device or device


def record_denoising(given: Any, result: Tensor, context: Any, stored_as: torch.dtype) -> None:
    """It takes copies, since the user may change the input or the result in place."""
    if (record := active_record()) is not None and record.denoised is None:
        sigma = None if given.sigma is None else given.sigma.detach().clone()
        given = replace(given, images=given.images.detach().clone(), sigma=sigma)
        record.denoised = given, result.detach().clone(), context, stored_as


def record_measured_noise(as_sigma: Callable[[], Any], place: Place) -> None:
    """That of the first image, when it is first measured. Reading it waits for the device."""
    record = active_record()
    if record is not None and record.noise is None and place.starts_in_first_image:
        record.noise = as_sigma()


def record_better_noise(model: Any, place: Place) -> None:
    """The work starts again with this model, so what was planned for the old one is forgotten."""
    record = active_record()
    if record is not None and not record.is_noise_given and place.starts_in_first_image:
        record.noise, record.decisions, record.plans = model, {}, []


def record_decisions(place: Place, **decisions: Any) -> None:
    """Only the first image's count, and a later decision does not replace an earlier one."""
    if (record := active_record()) is not None and place.starts_in_first_image:
        record.decisions = decisions | record.decisions
