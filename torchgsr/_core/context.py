"""What a task needs besides its tensors: the settings, the back end and the observer."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import _backends
from .._backends.protocol import Backend
from .._inputs.images import Batch
from .._inputs.warning import warn
from .._kept_plan import KeptPlan
from .._presets.paper import kind_of_rule
from .._presets.passes import Pass
from .._recording.place import Place
from .._recording.recorder import record_schedule, record_task
from .._settings import Settings, as_settings
from ..ops._device import has_values
from .group_filter import GroupFilter, Matched
from .observer import Observer

Callback = Callable[[Any], object]
Image = TypeVar("Image")

DOUBTED = "a doubt"  # Marks, among a call's warnings, that it has given a doubt already.


def backend_for(name: str, settings: Settings, like: Tensor, dtype: torch.dtype) -> str:
    needs = _backends.Requirements(like.device, dtype, kind_of_rule(settings), has_values(like))
    return _backends.choose(name, needs)


@dataclass(frozen=True)
class Context:
    settings: Settings
    backend: Backend
    dtype: torch.dtype  # That the work is done in. It may be narrower than the image's.
    observer: Observer = field(default_factory=Observer)
    data_range: float = 1.0
    warned: set[str] = field(default_factory=set)
    # Replaces the advice that ends a doubt, which may name arguments that the user did not pass.
    advice: str | None = None
    kept_decisions: Mapping[str, Any] = field(default_factory=dict)  # Of a plan that was passed.
    place: Place = field(default_factory=Place)

    def at(self, place: Place) -> "Context":
        return replace(self, place=place)

    def for_retry(self, takes_it: Callable[[int], object]) -> "Context":
        """For a second result, which some images take. It shows no progress, and decides anew."""
        place = self.place.only(lambda pixel: takes_it(pixel.image))
        return replace(self, observer=Observer(), kept_decisions={}, place=place)

    def part(self, share: float, present: Callable[[Tensor], Tensor] | None = None) -> "Context":
        return replace(self, observer=self.observer.part(share, present))

    def group_filter(self, passes: Sequence[Pass]) -> GroupFilter:
        """A filter whose progress reaches 1 once it has run these passes."""
        kept = list[Matched]() if any(step.keeps_groups for step in passes) else None
        advance = self.observer.part(1 / len(passes)).advance
        return GroupFilter(self.backend, advance, kept=kept, record=record_schedule(self.place))

    def warn(self, text: str) -> None:
        """Once in a call, however many images, windows or tiles it has."""
        if (wording := re.sub(r"[-+\d]", "", text)) not in self.warned:
            self.warned.add(wording)
            warn(text)

    def doubt(self, text: str) -> None:
        """Warn that the result may be poor. Only the first doubt is told: others follow from it."""
        if DOUBTED not in self.warned:
            self.warned.add(DOUBTED)
            warn(f"{text.rpartition('; ')[0]}; {self.advice}" if self.advice else text)


@dataclass(frozen=True)
class Options:
    """The keywords of the public functions, checked."""

    preset: str | Settings
    backend: str = "auto"
    progress: bool = False
    callback: Callback | None = None
    data_range: float | None = None
    hot_pixels: bool = False
    device: Any = None

    def __post_init__(self) -> None:
        _backends.check_name(self.backend)
        if (value := self.data_range) is not None and not 0 < value < float("inf"):
            raise ValueError(
                f"data_range must be a positive number such as 1 or 255, got {value!r}"
            )
        as_settings(self.preset)

    @property
    def settings(self) -> Settings:
        return as_settings(self.preset)

    @property
    def kept_decisions(self) -> Mapping[str, Any]:
        return self.preset.decisions if isinstance(self.preset, KeptPlan) else {}

    def warn_of_grain(self, function: str) -> None:
        """For the tasks that have no removed noise to give back."""
        if self.settings.grain:
            warn(f"grain is for denoising, and has no effect on {function}")

    @contextmanager
    def context(self, batch: Batch, give_back: Callback | None = None) -> Iterator[Context]:
        """For work on this batch. The callback sees each estimate through `give_back`."""
        name = backend_for(self.backend, self.settings, batch.pixels, batch.work_dtype)
        backend, data_range = _backends.load(name), float(self.data_range or batch.data_range)
        kept = self.kept_decisions
        record_task(self.settings, batch.content, batch.pixels.device)
        with progress_bar(self.progress) as advance:
            observer = Observer(advance)
            present = give_back or batch.give_back
            if (callback := self.callback) is not None:
                observer.on_estimate = lambda estimate: callback(present(estimate))
            yield Context(
                self.settings, backend, batch.work_dtype, observer, data_range, kept_decisions=kept
            )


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
