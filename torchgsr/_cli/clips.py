"""A command on a video file: a few dozen frames at a time, in the file's own planes."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from tqdm import tqdm

from .._files.outputs import Output
from .._files.video import recipes
from .._files.video.containers import muxer_for
from .._files.video.inventory import Inventory
from .._files.video.planes import FrameWindow, PlanarFrame
from .._files.video.reading import opened
from .._files.video.writing import Recipe, Writer
from .._inputs.warning import warn
from .._settings import Settings
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .stacks import Stacking
from .tasks import Request

Parts = list[tuple[list[int], Tiler]]  # The planes that make one clip, and its tiler.
# Takes a clip's planes of one kind, a request whose page is 0 for luma, and the bit depth.
Planner = Callable[[Stacking, Source, Request, int], Tiler]


class _Planes:
    """Some planes of each frame, as a `(T, H, W, C)` array that must be read in order."""

    def __init__(
        self, window: FrameWindow, count: int, first: PlanarFrame, chosen: list[int]
    ) -> None:
        plane = first.planes[chosen[0]]
        self.window, self.chosen = window, chosen
        self.shape, self.dtype = (count, *plane.shape, len(chosen)), plane.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        frames = self.window.between(index[0].start, index[0].stop)
        crops = ([one.planes[n][index[1:3]] for n in self.chosen] for one in frames)
        return np.stack([np.dstack(crop) for crop in crops])

    def as_source(self) -> Source:
        return Source(self, "DHWC", "video", self.dtype)


def each_plane(stacking: Stacking, source: Source, request: Request, bits: int) -> Tiler:
    """Chroma may rightly have no pattern, so only luma warns."""
    tiler = stacking.planned(source, request)
    return tiler.without_doubts() if request.page else tiler


def restore_clip(
    request: Request, output: Output, stacking: Stacking, planner: Planner, lossless: bool
) -> None:
    muxer_for(output.given_path)
    with output.writing() as file, opened(request.source) as reader:
        inventory, first = Inventory.of(request.source), _first_frame(request.source)
        recipe = Recipe(request.source, output.given_path, lossless, request.history)
        writer = Writer(
            file, reader, inventory, recipes.worked_out(recipe, reader, inventory, first)
        )
        parts = _planned_parts(request, stacking, planner, inventory.count, first)
        bar = tqdm(total=inventory.count, unit="frame", leave=None, disable=None)
        with writer.writing(first), bar, request.telling("pattern"):
            _run(parts, frames := reader.frames(writer.copy), inventory.count, first, writer, bar)
            for _ in frames:  # The sound may go on after the last frame.
                pass
        if lost := inventory.lost_in(_read_back(file, output, inventory.count), writer.copied):
            warn(f"{output.given_path} loses {'; '.join(lost)}")


def _first_frame(path: Path) -> PlanarFrame:
    with opened(path) as reader:
        return PlanarFrame.of(next(reader.frames()))


def _read_back(file: BinaryIO, output: Output, count: int) -> Inventory:
    with suppress(ValueError):
        if (written := Inventory.of(file)).count == count:
            return written
    raise ValueError(f"cannot write {output.given_path}: not all of its frames can be read back")


def _planned_parts(
    request: Request, stacking: Stacking, planner: Planner, count: int, first: PlanarFrame
) -> Parts:
    """Luma and each chroma are a clip of their own, and RGB is one. Alpha is left alone."""
    pixel_format, (luma, chroma) = first.frame.format, request.settings._strengths
    colours = sum(not component.is_alpha for component in pixel_format.components)
    parts = []
    for chosen in [[0, 1, 2]] if pixel_format.is_rgb else [[n] for n in range(colours)]:
        settings = request.settings
        if len(chosen) == 1:
            strength, grain = (chroma, 0.0) if chosen[0] else (luma, settings.grain)
            settings = Settings(settings.preset, strength, grain=grain)
        with opened(request.source) as reader:
            source = _Planes(FrameWindow(reader.frames()), count, first, chosen).as_source()
            own = replace(request, settings=settings, page=chosen[0])
            parts.append((chosen, planner(stacking, source, own, first.bits)))
    return parts


def _run(
    parts: Parts, frames: Iterator[Any], count: int, first: PlanarFrame, writer: Writer, bar: Any
) -> None:
    window = FrameWindow(frames)
    sources = [_Planes(window, count, first, chosen).as_source() for chosen, _ in parts]
    tilings = [tiler.tiling(source) for (_, tiler), source in zip(parts, sources, strict=True)]
    times = tilings[0].edges[0]  # The smaller chromas keep step with luma.
    tilings = [replace(one, edges=(times, *one.edges[1:])) for one in tilings]
    for number, (start, stop) in enumerate(pairwise(times)):
        held = window.between(max(start - tilings[0].halos[0], 0), stop)[start - stop :]
        results = [np.stack(planes) for planes in zip(*(one.planes for one in held), strict=True)]
        for (chosen, tiler), source, tiling in zip(parts, sources, tilings, strict=True):
            for place in np.ndindex(*(len(edges) - 1 for edges in tiling.edges[1:])):
                tile = tiling.tile((number, *place))
                core = tiler.restore(source.read(tile.with_halo), tile)
                for channel, plane in enumerate(chosen):
                    results[plane][:, *tile.core[1:]] = core[..., channel]
        for frame, *planes in zip(held, *results, strict=True):
            writer.add(frame, planes)
        bar.update(stop - start)
