"""Denoises any crop of an image as it would come out in the whole, with no widgets."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._api.denoise import TILED_DENOISING
from .._core.context import Options
from .._explain.groups import Group, find_group
from .._inputs.axes import looks_like_stack
from .._inputs.compared import values_of
from .._inputs.images import as_batch, check_content
from .._noise.model import NoiseModel
from .._recording.place import Pixel
from .._recording.record import Record
from .._recording.recorder import recording
from .._settings import Settings
from .._tiles.arrays import needs_tiles
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .._tiles.tiling import ALIGNMENT, Box, Tile

VIEW = 320  # Pixels a side, at a zoom of 1.
_HALOS = 4, 16, 16  # Less than a tile's, since no neighbour shows a seam.


class View(NamedTuple):
    """The part of one plane that is shown."""

    before: np.ndarray  # (h, w, C)
    after: np.ndarray
    record: Record

    def group_at(self, pixel: Pixel) -> Group | None:
        return find_group(self.record.schedules, pixel, True, self.record.content != "image")


class Viewport:
    def __init__(
        self,
        image: Any,
        sigma: Any,
        preset: str | Settings,
        content: str | None,
        channel_axis: int | None,
        device: Any,
    ) -> None:
        check_content(content or "image")
        is_batch = isinstance(image, Tensor) and image.ndim == 4
        is_stack = looks_like_stack(image, channel_axis) and not is_batch
        self.content = content or ("volume" if is_stack else "image")
        self.sigma, self.channel_axis, self.device = _as_sigma(sigma), channel_axis, device
        self.options = Options(preset, device=device)
        self.is_in_memory = not needs_tiles(image, None)
        if self.is_in_memory:
            self._read(image)
        else:
            self.sources = [Source.of(image, self.content, channel_axis)]
            self.is_bytes = self.sources[0].dtype == np.uint8
        self._tilers: dict[int, tuple[Tiler, Record]] = {}

    def _read(self, image: Any) -> None:
        batch = as_batch(image, self.content, self.channel_axis)
        if not len(batch.pixels):
            raise ValueError("the batch is empty, so there is nothing to explore")
        stacks = values_of(batch, batch.pixels.dtype).movedim(1, 4).numpy(force=True)
        if batch.observed is not None:
            hidden = ~batch.observed[:, : stacks.shape[4]].movedim(1, 4).numpy(force=True)
            stacks = np.ma.MaskedArray(stacks, hidden)
        self.sources = [Source(one, "DHWC", self.content, one.dtype) for one in stacks]
        self.is_bytes = batch.data_range == 255
        device = self.options.device or batch.pixels.device
        self.options = replace(self.options, data_range=batch.data_range, device=device)

    def planned(self, image: int) -> tuple[Tiler, Record]:
        """The tiler of one image of the batch, and the record of its measuring."""
        if image not in self._tilers:
            source = self.sources[image]
            is_whole = self.is_in_memory and self.content == "image"
            dtype = np.result_type(source.dtype, np.float32)
            tiler = Tiler(TILED_DENOISING, self.options, self.content, self.sigma, dtype)
            with recording(record := Record()), warnings.catch_warnings(action="ignore"):
                tiler = tiler.planned(source.array if is_whole else source.sample())
            self._tilers[image] = tiler, record
        return self._tilers[image]

    def view(self, image: int, box: Box, settings: Settings) -> View:
        source, (tiler, _) = self.sources[image], self.planned(image)
        with_halo = tuple(
            slice(max(part.start - halo, 0) // ALIGNMENT * ALIGNMENT, min(part.stop + halo, end))
            for part, halo, end in zip(box, _HALOS, source.size, strict=True)
        )
        tile, values = Tile(box, with_halo, source.size), source.read(with_halo)
        tiler = replace(tiler, options=replace(self.options, preset=settings), warned=set())
        with recording(record := Record()), warnings.catch_warnings(action="ignore"):
            after = tiler.restore(values, tile)
        return View(values[tile.inside][0], after[0], record)


def _as_sigma(sigma: Any) -> float | NoiseModel | None:
    if sigma is None or isinstance(sigma, NoiseModel):
        return sigma
    if isinstance(sigma, Real) or getattr(sigma, "shape", None) in ((), (1,)):
        return float(sigma.item() if hasattr(sigma, "item") else sigma)
    raise TypeError(
        f"explore takes None, one number or a NoiseModel as sigma, got {type(sigma).__name__}"
    )
