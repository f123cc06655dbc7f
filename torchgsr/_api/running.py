"""What surrounds a solver: its back end, torch's modes, the progress bar and the callback."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import _backends
from .._presets.paper import kind_of_rule
from .._settings import Settings, as_settings
from .._solvers.group_filter import GroupFilter
from .._solvers.job import Job
from ..ops._device import has_values

Callback = Callable[[Any], object]
Image = TypeVar("Image")


def backend_for(name: str, settings: Settings, like: Tensor, dtype: torch.dtype) -> str:
    work = _backends.Work(like.device, dtype, kind_of_rule(settings), has_values(like))
    return _backends.choose(name, work)


class Options(NamedTuple):
    """The keywords that every restoring function has."""

    settings: Settings
    backend: str
    progress: bool
    callback: Callback | None
    data_range: float | None

    @classmethod
    def checked(
        cls,
        preset: str | Settings,
        backend: str,
        progress: bool,
        callback: Callback | None,
        data_range: float | None = None,
    ) -> "Options":
        _backends.check_name(backend)
        if data_range is not None and not 0 < data_range < float("inf"):
            raise ValueError(
                f"data_range must be a positive number such as 1 or 255, got {data_range!r}"
            )
        return cls(as_settings(preset), backend, progress, callback, data_range)

    @contextmanager
    def job(self, like: Tensor, dtype: torch.dtype, white: float = 1.0) -> Iterator[Job]:
        """Work in `dtype` on the device of `like`, which drives a progress bar if one is wanted."""
        backend = _backends.load(backend_for(self.backend, self.settings, like, dtype))
        with _progress_bar(self.progress) as advance:
            group_filter = GroupFilter(backend, dtype, advance, self.callback is not None)
            yield Job(self.settings, group_filter, float(self.data_range or white))

    def finish(self, estimates: Iterable[Tensor], give_back: Callable[[Tensor], Any]) -> Tensor:
        """The last estimate. The callback sees each of them, in the user's form."""
        for estimate in estimates:
            if self.callback is not None:
                self.callback(give_back(estimate))
        return estimate


@contextmanager
def _progress_bar(is_wanted: bool) -> Iterator[Callable[[float], object]]:
    if not is_wanted:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=1, bar_format=layout, desc="torchgsr", leave=None) as bar:
        yield lambda share: bar.update(min(share, bar.total - bar.n))
        bar.update(bar.total - bar.n)  # The stopping rule may have skipped some passes.
