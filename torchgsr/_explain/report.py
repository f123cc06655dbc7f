"""What `explain` returns."""

import operator
import os
from functools import cached_property
from typing import Any, NoReturn

from .._core.verdict import Verdict
from .._inputs.images import FILE_NAME
from .._kept_plan import KeptPlan, PassSettings
from .._recording.place import Pixel
from .._recording.record import Call, PlanRecord, Record
from .._settings import Settings
from . import html_page, sentences
from .groups import Group, find_group
from .pictures import Sample
from .risk import Denoising, Risk, estimate_risk


class Report:
    """What one call found, decided and did. It prints as sentences, and shows itself in a notebook.

    Of a batch, the plan and any measured noise are the first image's.

    Attributes:
        result: What the call returned.
        noise: The `sigma` that was passed. Otherwise it is what was measured, as a `NoiseModel` or
            a number, which can be passed as `sigma`. `None` for a function that takes none.
        plan: The settings and the decisions, which can be passed as `preset`. Its `schedule` has
            each pass's settings.
        checks: For each check and image: the `check`'s name, its `limit`, the `first` measurement,
            the `last` one after any safer result, and whether it `passed`.
        findings: What was found of a kernel or a pattern, in words.
        warnings: Those that the call gave.
        times: The seconds that each step took.
    """

    def __init__(self, record: Record, result: Any = None) -> None:
        assert record.call is not None
        self.result, self.noise, self.plan = result, record.noise, _kept_plan(record)
        self.checks: tuple[Verdict, ...] = tuple(record.verdicts)
        self.findings = tuple(dict.fromkeys(record.findings))
        self.warnings = tuple(dict.fromkeys(record.warnings))
        self.times = dict(record.times)
        call, self._record = record.call, record
        self._function, self._file_name = call.name, _file_name(call)
        self._before, self._after = (
            Sample.of(one, record.content, call.channel_axis) for one in (call.image, call.result)
        )

    @property
    def risk(self) -> float | None:
        """The estimated mean squared error of a denoised result, in the image's units squared.

        It needs noise that is known, or a clip from a fixed camera. Otherwise it is `None`, and
        the printed report says why. When it is first read, the call runs again, up to 33 times.
        """
        return None if isinstance(self._risk, str) else self._risk.error

    @cached_property
    def _risk(self) -> Risk | str:
        if self._record.denoised is not None:
            return estimate_risk(Denoising(*self._record.denoised), self.noise)
        if self._function.startswith("denoise"):
            return "the data was filtered in tiles; try a smaller crop"
        return "that needs a denoising function, which sees every pixel"

    def group_at(
        self,
        row: int,
        column: int,
        *,
        plane: int | None = None,
        image: int = 0,
        which: str | None = None,
    ) -> Group:
        """Of the groups that the call used, the one whose reference is nearest to this pixel.

        Args:
            row: Of the result.
            column: Of the result.
            plane: Of a clip or a volume. By default it is the middle one.
            image: Of a batch.
            which: The `"first"` or the `"last"` pass. By default it is the first in denoising,
                whose patches still have all their noise, and otherwise the last.
        """
        if which not in (None, "first", "last"):
            raise ValueError(f"which must be 'first', 'last' or None, got {which!r}")
        first = which == "first" if which else self._function.startswith("denoise")
        count, _, *size = self._after.shape if self._after else (0,) * 5
        pixel = Pixel(image, size[0] // 2 if plane is None else plane, row, column)
        for name, index, length in zip(Pixel._fields, pixel, (count, *size), strict=True):
            if not hasattr(index, "__index__"):
                raise TypeError(f"{name} must be an integer, got {index!r}")
            if not 0 <= operator.index(index) < length:
                raise IndexError(f"{name} must be from 0 to {length - 1}, got {index}")
        group = find_group(self._record.schedules, Pixel(*map(int, pixel)), first, size[0] > 1)
        if group is None:
            raise ValueError(
                f"no group is known at row {row}, column {column}: that pixel was not filtered, or "
                "it is in a tile that was computed lazily or is no longer held"
            )
        return group

    def __str__(self) -> str:
        return "\n".join(sentences.about(self).values())

    def __repr__(self) -> str:
        """It starts no work, so the error is left out until that has been estimated."""
        return "\n".join(sentences.about(self, with_risk="_risk" in vars(self)).values())

    def __reduce__(self) -> NoReturn:
        raise TypeError("a report cannot be saved; save its result, noise, plan or str(report)")

    def _repr_html_(self) -> str:
        return html_page.of(self)


def _file_name(call: Call) -> str:
    """From `read_image`, a PIL image or a memory map."""
    name = getattr(call.image, FILE_NAME, None) or getattr(call.image, "filename", None)
    return (
        os.path.basename(os.fsdecode(name)) if isinstance(name, str | bytes | os.PathLike) else ""
    )


def _kept_plan(record: Record) -> KeptPlan:
    """Tiles, windows and frames repeat a plan, which counts once."""
    own = [one for one in record.plans if one.place.starts_in_first_image]
    distinct: dict[str, PlanRecord] = {}
    for one in [one for one in own if not one.is_auxiliary] or own[:1]:
        distinct.setdefault(one.text, one)
    schedule = tuple(
        PassSettings(
            patch_size=step.patch,
            patch_depth=step.depth,
            group_size=step.group,
            search_radius=step.radius,
            stride=step.stride,
            components=step.joint,
            level_factor=float(step.level),
            feedback=float(step.feedback),
            reduction=schedule.place.reduction,
        )
        for plan in distinct.values()
        for schedule in plan.schedules
        for step in schedule.passes
    )
    steps = "; then ".join(distinct) or (
        "left for Dask to make later" if record.is_deferred else "no filtering"
    )
    settings = record.settings or Settings()
    return KeptPlan.of(settings, steps=steps, schedule=schedule, decisions=record.decisions)
