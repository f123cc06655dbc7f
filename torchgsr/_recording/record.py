"""The record of one call, which a report is made from."""

from collections import defaultdict
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import torch

from .place import Place

OTHER_WORK = "other work"
# Of the passes' inputs that are held, unless the latest schedule's alone are more.
_MOST_BYTES = 2**30


@dataclass
class Call:
    """A public function, as it was called."""

    name: str
    image: Any
    channel_axis: int | None
    result: Any = None


@dataclass
class ScheduleRecord:
    """The passes of one schedule. It holds the inputs of the first and the last."""

    place: Place
    passes: list[Any] = field(default_factory=list)  # Each a `Pass`.
    first: Any = None  # A `PassInput`.
    last: Any = None
    held_bytes: int = 0


@dataclass
class PlanRecord:
    text: str
    place: Place
    is_auxiliary: bool  # Whether it served a check or a search.
    schedules: list[ScheduleRecord] = field(default_factory=list)


@dataclass
class Record:
    is_of_one_call: bool = True
    holds_pass_inputs: bool = True
    call: Call | None = None
    settings: Any = None
    content: str = "image"
    device: torch.device | None = None
    noise: Any = None  # In a form that `sigma` takes.
    is_noise_given: bool = False
    decisions: dict[str, Any] = field(default_factory=dict)  # What a kept plan repeats.
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    verdicts: list[Any] = field(default_factory=list)
    plans: list[PlanRecord] = field(default_factory=list)
    schedules: list[ScheduleRecord] = field(default_factory=list)
    denoised: Any = None  # The fields of a `Denoising`, if the call can be repeated.
    is_deferred: bool = False  # Whether Dask does the work later.
    times: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    # The rest is what the call is doing now.
    is_in_call: bool = False
    is_auxiliary: bool = False
    plan: PlanRecord | None = None
    step: str = OTHER_WORK
    since: float = field(default_factory=perf_counter)

    def switch_to(self, step: str) -> str:
        """Charges the time so far to the present step, and returns that step."""
        if self.device is not None and self.device.type not in ("cpu", "meta"):
            torch.accelerator.synchronize(self.device)
        now, before = perf_counter(), self.step
        self.times[before] += now - self.since
        self.step, self.since = step, now
        return before

    def release_oldest(self) -> None:
        """Data that is read in tiles may not fit in memory."""
        holding = [schedule for schedule in self.schedules if schedule.held_bytes]
        while len(holding) > 1 and sum(schedule.held_bytes for schedule in holding) > _MOST_BYTES:
            oldest = holding.pop(0)
            oldest.first, oldest.last, oldest.held_bytes = None, None, 0
