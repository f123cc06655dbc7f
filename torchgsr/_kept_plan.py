"""A call's plan as users keep it. Saved plans name this module, so its path must stay."""

from dataclasses import dataclass, field, fields
from typing import Any

from ._settings import Settings


@dataclass(frozen=True)
class PassSettings:
    """One pass, as it ran."""

    patch_size: int
    patch_depth: int  # In planes.
    group_size: int
    search_radius: int
    stride: int
    components: int  # Of colour, that one group holds.
    level_factor: float  # The preset's factor on the noise's level. `strength` multiplies it.
    feedback: float  # The share of the input that is put back first.
    reduction: int  # 1 at full size, and 2 or 4 on a smaller copy.


@dataclass(frozen=True, repr=False)
class KeptPlan(Settings):
    """The settings of a call, and what it decided. Pass it as `preset` to repeat both.

    Only the settings and `decisions` affect a later call. They name no tuned constant, so a plan
    outlives a retuning. `steps` and `schedule` describe the call that it came from.
    """

    steps: str = ""  # The stages and the schedule, in words.
    schedule: tuple[PassSettings, ...] = ()
    decisions: dict[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, settings: Settings, **own: Any) -> "KeptPlan":
        return cls(**{one.name: getattr(settings, one.name) for one in fields(Settings)}, **own)

    def __str__(self) -> str:
        return self.steps

    def __repr__(self) -> str:
        return f"KeptPlan({self.preset!r}{self._edits}: {self.steps})"
