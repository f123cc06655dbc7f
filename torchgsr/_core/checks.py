"""The last step of a task: test the result against the data, and try a safer one if it fails."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from .._recording.recorder import active_record, timed
from ..ops._device import has_values
from .context import Context
from .verdict import Verdict

# What a task's checks look at: a result, and the data that it came from.
Evidence = TypeVar("Evidence")

_log = logging.getLogger("torchgsr.checks")


class Check(ABC, Generic[Evidence]):
    """One measurement for each image. The image fails if that is over the limit, or is NaN."""

    name: ClassVar[str]
    limit: ClassVar[float]
    is_always_told: ClassVar[bool] = False  # Whether it warns even after another check has.

    @abstractmethod
    def measure(self, evidence: Evidence) -> Sequence[float]: ...

    def safer(self, evidence: Evidence, context: Context) -> Iterable[Tensor]:
        """Other results for the whole batch, to try in turn. Yield them, to compute none early."""
        return ()

    @abstractmethod
    def doubt(self, verdict: Verdict) -> str | None:
        """After a failure: what was seen and what to pass, or `None` if the new result is sure."""


@timed("checks", lists_inner_steps=False)
def checked(
    result: Tensor,
    examine: Callable[[Tensor], Evidence],
    checks: Sequence[Check[Evidence]],
    context: Context,
) -> Tensor:
    """`result`, with a safer one for each image that fails. The others do not change."""
    if not (checks and has_values(result)):
        return result
    first, evidence = result, examine(result)
    for check in checks:
        before = after = check.measure(evidence)
        fails = _failures(check, before)
        retry = context.for_retry(fails.__getitem__)
        for other in check.safer(evidence, retry) if any(fails) else ():
            images = zip(fails, other, result, strict=True)
            result = torch.stack([new if failed else old for failed, new, old in images])
            after = check.measure(evidence := examine(result))
            if not any(fails := _failures(check, after)):
                break
        _report(check, before, after, context)
    return result if result is first else context.observer.show(result)


@timed("checks", lists_inner_steps=False)
def judge(check: Check[Evidence], evidence: Evidence, context: Context) -> bool:
    """Whether all pass a check that comes before the work, and so has no result to replace."""
    found = check.measure(evidence)
    _report(check, found, found, context)
    return not any(_failures(check, found))


def _report(
    check: Check[Evidence], first: Sequence[float], last: Sequence[float], context: Context
) -> None:
    for image, measurements in enumerate(zip(first, last, strict=True)):
        verdict = Verdict(check.name, image, check.limit, *measurements)
        _log.debug("%s", verdict)
        if (record := active_record()) is not None:
            record.verdicts.append(verdict)
        if not verdict.passed_at_once and (doubt := check.doubt(verdict)):
            (context.warn if check.is_always_told else context.doubt)(doubt)


def _failures(check: Check[Evidence], measurements: Sequence[float]) -> list[bool]:
    return [not one <= check.limit for one in measurements]
