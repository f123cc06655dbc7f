"""What surrounds a solver: its back end, torch's modes, the progress bar and the callback."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .. import _backends
from .._inputs.images import Batch
from .._inputs.warning import warn
from .._presets.paper import kind_of_rule
from .._settings import Settings, as_settings
from .._solvers.job import Job
from .._solvers.observer import Observer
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
    def job(self, batch: Batch, give_back: Callable[[Tensor], Any]) -> Iterator[Job]:
        """For work on this batch. The callback sees each estimate through `give_back`."""
        name = backend_for(self.backend, self.settings, batch.pixels, batch.work_dtype)
        backend, white = _backends.load(name), float(self.data_range or batch.data_range)
        with progress_bar(self.progress) as advance:
            observer = Observer(advance)
            if (callback := self.callback) is not None:
                observer.on_estimate = lambda estimate: callback(give_back(estimate))
            yield (job := Job(self.settings, backend, batch.work_dtype, observer, white))
        for text in sorted(job.warnings):
            warn(text)


@contextmanager
def progress_bar(is_wanted: bool) -> Iterator[Callable[[float], object]]:
    if not is_wanted:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=1, bar_format=layout, desc="torchgsr", leave=None) as bar:
        # Rounding can take the sum a hair over 1, which tqdm would warn of.
        yield lambda share: bar.update(min(share, bar.total - bar.n))
