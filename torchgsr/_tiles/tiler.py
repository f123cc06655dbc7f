"""Plans a task once, on a sample, and then runs it on each tile."""

import ctypes
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.context import DOUBTED, Context, Options
from .._inputs.dtypes import (
    array_to_tensor,
    cast_like,
    check_finite,
    narrowing_warning,
    rounding_warning,
    saturation_warning,
)
from .._inputs.images import Batch, array_batch
from .._inputs.limits import check_size
from .._inputs.outliers import empty_pixels
from .._inputs.values import FAR_FROM_THE_REST, FarValues
from .._inputs.warning import warn
from .._measure.preparing import as_signal, prepare
from .._measure.signal import Signal
from .._recording.place import Pixel, Place
from ..ops._borders import borders_in, find_borders
from ..ops._pyramid import blank_holes, exclude
from .source import Source
from .tiling import Tile, Tiling

_NAN_LOST = "out holds integers, so NaN becomes a number there; make it float32"
_LEAST_SAMPLED = 64**2  # Values that noise can be measured on.


class TiledTask(Protocol):
    """It must pickle, to be sent to a worker."""

    def halo(self, content: str) -> tuple[int, ...]:
        """The planes, rows and columns round a pixel that its result mostly depends on."""

    def planned(self, sample: Signal, context: Context) -> "TiledTask":
        """The same task, with what its tiles must agree on. The sample's holes hold guesses."""

    def restore(self, signal: Signal, tile: Tile, context: Context) -> Tensor:
        """The result for a tile's core and halo."""


class Copying:
    """The task for data that turn out to need no work."""

    def halo(self, content: str) -> tuple[int, ...]:
        return 0, 0, 0

    def planned(self, sample: Signal, context: Context) -> "Copying":
        return self

    def restore(self, signal: Signal, tile: Tile, context: Context) -> Tensor:
        return signal.images


@dataclass(frozen=True)
class Tiler:
    task: TiledTask
    options: Options
    content: str
    sigma: Any = None  # A number, a model, or `None`. A map comes with each tile instead.
    dtype: Any = None  # Of the result. By default that of each tile.
    inspects: bool = True  # False for a task that finds its own borders and outliers.
    counts_halos: bool = False  # In a tile's size, where they would add much to the memory.
    takes_whole_planes: bool = False
    # The rest is found in the sample.
    plans_each_tile: bool = False  # Where the sample missed nearly all of a sparse mosaic.
    has_alpha: tuple[bool, ...] = ()
    missing_values: Sequence[float] = ()  # The values that stand for no reading.
    mean: float = 0.0
    extent: float = math.inf
    warned: set[str] = field(default_factory=set)

    def tiling(self, source: Source) -> Tiling:
        if self.takes_whole_planes:
            check_size(source.size[1], source.size[2], source.channels)
            return Tiling.of_whole_planes(source.size, source.channels)
        halos = self.task.halo(self.content)
        return Tiling.of(source.size, source.channels, self.content, halos, self.counts_halos)

    def without_doubts(self) -> "Tiler":
        return replace(self, warned={DOUBTED})

    def on(self, device: Any) -> "Tiler":
        return replace(self, options=replace(self.options, device=device))

    def planned(self, sample: np.ndarray, sigma_map: Any = None) -> "Tiler":
        """The sample gets the checks and the warnings that data in memory gets."""
        if _count_data(sample) < min(_LEAST_SAMPLED, sample.size / 2):
            return replace(self, plans_each_tile=True)
        return self._planned_on(sample, sigma_map)

    def _planned_on(self, sample: np.ndarray, sigma_map: Any) -> "Tiler":
        sigma = self.sigma if sigma_map is None else sigma_map
        with self._opened(sample) as (batch, context):
            signal = prepare(batch, sigma, self.options.hot_pixels, inspect=self.inspects).filled()
            task, pixels = self.task.planned(signal, context), batch.pixels
        missing_values = []
        if signal.observed is not None and signal.observed is not batch.observed:
            dropped = ~signal.observed & (True if batch.observed is None else batch.observed)
            colours = slice(pixels.shape[1] - signal.has_alpha[0])
            dropped &= ~find_borders(pixels[:, colours])  # Each tile finds its own part of those.
            missing_values = pixels[:, colours].masked_select(dropped[:, colours]).unique().tolist()
        values = signal.images
        tiler = replace(self, mean=float(values.mean()), extent=float(values.max() - values.min()))
        return replace(tiler, task=task, has_alpha=signal.has_alpha, missing_values=missing_values)

    def restore(self, values: np.ndarray, tile: Tile, sigma_map: Any = None) -> np.ndarray:
        """From a tile with its halo to its restored core, both `(D, H, W, C)`."""
        dtype, core = self.dtype or values.dtype, values[tile.inside]
        if np.dtype(dtype).kind in "biu" and np.isnan(core).any() and _NAN_LOST not in self.warned:
            self.warned.add(_NAN_LOST)
            warn(_NAN_LOST)
        if not _count_data(core):
            with np.errstate(invalid="ignore"):
                return core.astype(dtype)
        tiler = self._planned_on(values, sigma_map) if self.plans_each_tile else self
        result = tiler._filtered(values, tile, sigma_map, dtype)
        if np.ma.isMaskedArray(core):
            return np.ma.MaskedArray(result, np.ma.getmaskarray(core))
        return result

    def _filtered(self, values: np.ndarray, tile: Tile, sigma_map: Any, dtype: Any) -> np.ndarray:
        _release_free_memory()
        like = array_to_tensor(np.empty(0, dtype), "the result", "biufc")
        with self._opened(values) as (batch, context):
            signal = replace(self._signal(batch, sigma_map, context), place=_place_of(tile))
            x = self.task.restore(signal, tile, context)
            x = x[0][:, *tile.inside].cpu()
            if loss := saturation_warning(x, batch.pixels, like.dtype):
                context.warn(loss)
            loss = narrowing_warning(x, batch.stored_as, like.dtype, self.extent)
            if loss := loss or rounding_warning(x, like.dtype, self.mean):
                context.warn(loss)
        x = torch.complex(*x.chunk(2)) if batch.is_complex else x
        x = x.to(like.dtype) if like.is_complex() else cast_like(x, like.dtype)
        return x.permute(1, 2, 3, 0).numpy().astype(dtype)

    @contextmanager
    def _opened(self, values: np.ndarray) -> Iterator[tuple[Batch, Context]]:
        batch = array_batch(values, "DHWC", self.content).to(self.options.device)
        with torch_on_one_thread(), torch.no_grad(), self.options.context(batch) as context:
            yield batch, replace(context, warned=self.warned)

    def _signal(self, batch: Batch, sigma_map: Any, context: Context) -> Signal:
        """A tile follows what the sample showed, since its own values might say otherwise."""
        pixels, observed = batch.pixels, batch.observed
        check_finite(pixels if observed is None else pixels[observed], self.content)
        colours = pixels[:, : pixels.shape[1] - self.has_alpha[0]]
        signal = as_signal(batch, self.sigma if sigma_map is None else sigma_map)
        if self.inspects and signal.sigma is None and (borders := borders_in(colours)) is not None:
            observed = exclude(borders, observed)
        for value in self.missing_values:
            missing = pixels == value if value else empty_pixels(colours, self.options.hot_pixels)
            observed = exclude(missing, observed)
        plain = pixels if observed is None else blank_holes(pixels, observed)
        if (is_far := (plain - self.mean).abs() > FAR_FROM_THE_REST * self.extent).any():
            is_far &= FarValues.of(plain).mask(plain)  # The sample may have missed a no-data value.
        if is_far.any():
            context.warn(f"pixels of {plain[is_far][0]:g} were taken for no-data")
            observed = exclude(is_far, observed)
        signal = replace(signal, has_alpha=self.has_alpha, hot_pixels=self.options.hot_pixels)
        return replace(signal, observed=observed)


def _count_data(values: np.ndarray) -> int:
    is_missing = np.ma.getmask(values) | np.isnan(np.ma.getdata(values))
    return values.size - int(np.count_nonzero(is_missing))


def _place_of(tile: Tile) -> Place:
    def is_in_core(pixel: Pixel) -> bool:
        return all(one.start <= n < one.stop for n, one in zip(pixel[1:], tile.core, strict=True))

    return Place().only(is_in_core).starting_at(*(one.start for one in tile.with_halo))


def _release_free_memory() -> None:
    """glibc keeps the gaps between live allocations, and each new shape of tile leaves more."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
