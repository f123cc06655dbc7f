"""What surrounds a solver: its back end, torch's modes, the progress bar and the callback."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .. import _backends
from .._inputs.images import Batch
from .._settings import Settings
from .._solvers.algorithm import in_step
from .._solvers.group_filter import GroupFilter

Callback = Callable[[Any], object]
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Image = TypeVar("Image")

FILL_HINT = "; fill them with torchgsr.inpaint, using a mask that is zero there"


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, without the second that importing the compiler takes."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return run(*args, **kwargs)

    return call


def backend_for(backend: str, settings: Settings, pixels: Tensor, *others: Tensor) -> str:
    needs_grad = torch.is_grad_enabled() and any(t.requires_grad for t in (pixels, *others))
    return _backends.choose(backend, pixels.device, pixels.dtype, needs_grad, settings.rule)


@contextmanager
def filtering(backend: str, images: int, progress: bool) -> Iterator[GroupFilter]:
    """A filter on this back end, which drives a progress bar if one is wanted."""
    loaded = _backends.load(backend)
    if not progress:
        yield GroupFilter(loaded)
        return
    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=max(images, 1), bar_format=layout, desc="torchgsr", leave=None) as bar:
        yield GroupFilter(loaded, lambda share: bar.update(min(share, bar.total - bar.n)))
        bar.update(bar.total - bar.n)  # The stopping rule may have skipped some passes.


def last(estimates: Iterable[Tensor]) -> Tensor:
    return deque(estimates, maxlen=1)[0]


def finish(runs: list[Iterator[Tensor]], batch: Batch, callback: Callback | None) -> Any:
    """Run one solver for each image of the batch, and give the result back in the user's form."""
    if not runs:
        return batch.give_back(batch.pixels.clone())
    if callback is None:  # One image at a time needs the least memory.
        return batch.give_back(torch.stack([last(run) for run in runs]))
    for estimates in in_step(runs):
        callback(batch.give_back(torch.stack(estimates)))
    return batch.give_back(torch.stack(estimates))


def data_range_or(given: float | None, default: float) -> float:
    if given is not None and not 0 < given < float("inf"):
        raise ValueError(f"data_range must be a positive number such as 1 or 255, got {given!r}")
    return default if given is None else float(given)
