"""What the solvers need to know besides the tensors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .._backends.protocol import Backend
from .._presets.passes import Pass
from .._settings import Settings
from .group_filter import Block, GroupFilter
from .observer import Observer


@dataclass(frozen=True)
class Job:
    settings: Settings
    backend: Backend
    dtype: torch.dtype  # That the work is done in. It may be narrower than the image's.
    observer: Observer = field(default_factory=Observer)
    data_range: float = 1.0
    warnings: set[str] = field(default_factory=set)  # For the caller to pass on, once each.

    def part(self, share: float, present: Callable[[Tensor], Tensor] | None = None) -> "Job":
        return replace(self, observer=self.observer.part(share, present))

    def group_filter(self, passes: Sequence[Pass]) -> GroupFilter:
        """A filter that has done the whole job once it has run these passes."""
        kept = list[Block]() if any(step.keeps_groups for step in passes) else None
        return GroupFilter(self.backend, self.observer.part(1 / len(passes)).advance, kept=kept)
