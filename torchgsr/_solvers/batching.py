"""Images of a batch that need the same treatment go together, and each gets only its own."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import groupby, zip_longest
from typing import TypeVar

import torch
from torch import Tensor

Kind = TypeVar("Kind", bound=Hashable)
Select = Callable[[Tensor], Tensor]


def last(estimates: Iterable[Tensor]) -> Tensor:
    return deque(estimates, maxlen=1)[0]


def in_step(runs: Iterable[Iterator[Tensor]]) -> Iterator[list[Tensor]]:
    """The latest estimate of each run, pass by pass, until the longest has ended."""
    latest: list[Tensor] = []
    for estimates in zip_longest(*runs):
        latest = [latest[i] if new is None else new for i, new in enumerate(estimates)]
        yield latest


def selecting(members: Sequence[int]) -> Select:
    """Takes these images of a batch. It uses slices, since uploading an index would stall a GPU."""
    runs = [[m for _, m in run] for _, run in groupby(enumerate(members), lambda p: p[1] - p[0])]

    def select(batch: Tensor) -> Tensor:
        parts = [batch[run[0] : run[-1] + 1] for run in runs]
        return torch.cat(parts) if len(parts) > 1 else parts[0]

    return select


def by_kind(
    kinds: Sequence[Kind], run: Callable[[Kind, Select, float], Iterator[Tensor]]
) -> Iterator[Tensor]:
    """Call `run(kind, select, share of the batch)` for each kind, and merge the estimates."""
    members = {
        kind: [image for image, own in enumerate(kinds) if own == kind]
        for kind in dict.fromkeys(kinds)
    }
    runs = [run(kind, selecting(some), len(some) / len(kinds)) for kind, some in members.items()]
    if len(runs) == 1:
        return runs[0]
    order = [image for some in members.values() for image in some]
    put_back = selecting(sorted(range(len(order)), key=order.__getitem__))
    return (put_back(torch.cat(estimates)) for estimates in in_step(runs))
