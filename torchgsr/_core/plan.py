"""A plan: the stages that prepare a task's input, and the schedule that then restores it.

A stage takes the task's state, such as a `Signal`. It returns a new state and its own inverse,
which maps an estimate of the new state's images to an estimate of the old one's.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from torch import Tensor

from .._recording.recorder import running_plan, timed
from .context import Context

State = TypeVar("State")
Inverse = Callable[[Tensor], Tensor]
Stage = Callable[[Any], tuple[Any, Inverse]]

_log = logging.getLogger("torchgsr.plan")


class Schedule(Protocol):
    def run(self, state: Any, context: Context, /) -> Tensor:
        """The last estimate. The context's observer sees them all."""


@dataclass(frozen=True)
class Unfiltered:
    def run(self, state: Any, context: Context) -> Tensor:
        context.observer.skip_the_rest()
        return context.observer.show(state.images.clone())

    def __str__(self) -> str:
        return "no filtering"


@dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...] = ()
    schedule: Schedule = field(default_factory=Unfiltered)

    def run(self, state: Any, context: Context) -> Tensor:
        _log.debug("%s", self)
        with running_plan(self, getattr(state, "place", context.place)):
            with timed("stages"):
                state, undo = through(self.stages, state)
            context = context.at(getattr(state, "place", context.place))  # A signal knows its own.
            with timed("between the passes"):
                estimate = self.schedule.run(state, context.part(1, undo))
            del state
            with timed("stages"):
                while undo.inverses:  # Each holds copies of the image, which are freed with it.
                    estimate = undo.inverses.pop()(estimate)
                return estimate

    def __str__(self) -> str:
        return " → ".join([*(stage.__name__ for stage in self.stages), str(self.schedule)])


@dataclass(frozen=True)
class Undo:
    inverses: list[Inverse]  # Of some stages, in the order that those ran.

    def __call__(self, x: Tensor) -> Tensor:
        for inverse in reversed(self.inverses):
            x = inverse(x)
        return x


def through(stages: Iterable[Stage], state: State) -> tuple[State, Undo]:
    """Several stages as one."""
    inverses = []
    for stage in stages:
        state, inverse = stage(state)
        inverses.append(inverse)
    return state, Undo(inverses)


def unchanged(x: Tensor) -> Tensor:
    return x
