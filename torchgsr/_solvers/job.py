"""What the solvers need to know besides the tensors."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._settings import Settings
from .group_filter import GroupFilter


@dataclass(frozen=True)
class Job:
    settings: Settings
    group_filter: GroupFilter
    data_range: Tensor | float = 1.0
    content: str = "image"  # Or "video" or "volume", whose patches and windows have a depth.

    def doing(self, share: float) -> "Job":
        return replace(self, group_filter=self.group_filter.doing(share))
