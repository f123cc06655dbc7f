"""What a call would launch on a GPU, and how often it would wait for it, counted on the CPU."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

_FREE = {"empty", "new_empty", "empty_like", "_unsafe_view", "lift_fresh"}  # They run no kernel.
_WAITS = {"_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors", "_unique2"}


class Counts(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.names, self.waits = Counter[str](), 0

    @property
    def launches(self) -> int:
        return self.names.total()

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.__name__.split(".")[0]
        self.waits += name in _WAITS
        self.names[name] += not (function.is_view or name in _FREE)
        return function(*args, **(kwargs or {}))

    @classmethod
    @contextmanager
    def as_on_a_gpu(cls, call: Callable[[], object]) -> Iterator["Counts"]:
        """The counts of a second call, with a GPU's chunks and none of the CPU's short cuts."""
        counts = cls()

        def counted(name: str) -> Any:
            method = getattr(torch.Tensor, name)

            def read(tensor: torch.Tensor) -> Any:
                counts.waits += 1
                counts.names["copy to the host"] += 1
                return method(tensor)

            return mock.patch.object(torch.Tensor, name, read)

        with mock.patch.object(torch.Tensor, "is_cpu", False):
            call()
            with counts, counted("tolist"), counted("cpu"):
                call()
        yield counts
