"""The record of one call, which a report is made from."""

from collections import defaultdict
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import torch

from .place import Place

OTHER_WORK = "other work"
_MOST_BYTES = 2**30  # Of the passes' inputs that are held, unless the latest run's alone are more.


@dataclass
class Call:
    """A public function, as it was called."""

    name: str
    image: Any
    channel_axis: int | None
    result: Any = None


@dataclass
class FilterRun:
    """The passes of one schedule. It holds the inputs of the first and the last."""

    place: Place
    passes: list[Any] = field(default_factory=list)  # Each a `Pass`.
    first: Any = None  # A `PassInput`.
    last: Any = None
    held_bytes: int = 0


@dataclass
class PlanRun:
    text: str
    place: Place
    is_aside: bool  # Whether it served a check or a search, and was not the call's first choice.
    runs: list[FilterRun] = field(default_factory=list)


@dataclass
class Record:
    is_of_one_call: bool = True
    holds_groups: bool = True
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
    plans: list[PlanRun] = field(default_factory=list)
    runs: list[FilterRun] = field(default_factory=list)
    denoised: Any = None  # A `Denoising`, if the call was one and can be repeated.
    times: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    # The rest is what the call is doing now.
    is_in_call: bool = False
    is_aside: bool = False
    plan: PlanRun | None = None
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
        holding = [run for run in self.runs if run.held_bytes]
        while len(holding) > 1 and sum(run.held_bytes for run in holding) > _MOST_BYTES:
            oldest = holding.pop(0)
            oldest.first, oldest.last, oldest.held_bytes = None, None, 0
