"""A command on a video file: a few dozen frames at a time, in the file's own planes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._files import video
from .._files.writing import atomically
from .._inputs.warning import warn
from .._settings import Settings
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .stacks import Stacking
from .tasks import Request

Parts = list[tuple[list[int], Tiler]]  # The planes that make one clip, and its tiler.
# Takes a clip's planes of one kind, a request whose page is 0 for luma, and the bit depth.
PlanPlanes = Callable[[Source, Request, int], Tiler]
PlanStacking = Callable[[Stacking, Source, Request, int], Tiler]


class _Planes:
    """Some planes of each frame, as a `(T, H, W, C)` array that must be read in order."""

    def __init__(self, frames: video.Frames, count: int, first: Any, chosen: list[int]) -> None:
        plane = video.planes_of(first)[chosen[0]]
        self.frames, self.chosen = frames, chosen
        self.shape, self.dtype = (count, *plane.shape, len(chosen)), plane.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        frames = map(video.planes_of, self.frames.between(index[0].start, index[0].stop))
        crops = ([planes[n][index[1:3]] for n in self.chosen] for planes in frames)
        return np.stack([np.dstack(crop) for crop in crops])


def each_plane(stacking: Stacking, source: Source, request: Request, bits: int) -> Tiler:
    """Chroma may rightly have no pattern, so only luma warns."""
    tiler = stacking.planned(source, request)
    return tiler.without_doubts() if request.page else tiler


def restore_clip(request: Request, target: Path, plan: PlanPlanes, lossless: bool) -> None:
    if target.suffix.lower() not in video.CONTAINERS:
        endings = ", ".join(video.CONTAINERS)
        raise ValueError(f"cannot write {target}: a clip must end in one of {endings}")
    with atomically(target) as file, video.opened(request.source) as (container, stream):
        count, first = video.count_frames(request.source), _first_frame(request.source)
        writer = video.Writer(file, target.suffix, container, stream, first, lossless)
        try:
            writer.add_history(request.history)
            if writer.lost:
                warn(f"{target} loses {', and '.join(dict.fromkeys(writer.lost))}")
            parts = _planned_parts(request, plan, count, first)

            def decoded() -> Iterator[Any]:
                for packet in container.demux():
                    if packet.stream.index == stream.index:
                        yield from packet.decode()
                    else:
                        writer.copy(packet)

            bar = tqdm(total=count, unit="frame", leave=None, disable=None)
            with bar, request.telling("pattern"):
                _run(parts, source := decoded(), count, first, writer, bar)
            for _ in source:  # The sound may go on after the last frame.
                pass
        finally:
            writer.close()


def _first_frame(path: Path) -> Any:
    with video.opened(path) as (container, stream):
        return video.planar(next(container.decode(stream)))


def _planned_parts(request: Request, plan: PlanPlanes, count: int, first: Any) -> Parts:
    """Luma and each chroma are a clip of their own, and RGB is one. Alpha is left alone."""
    colours = sum(not component.is_alpha for component in first.format.components)
    luma, chroma = request.settings._strengths
    parts = []
    for chosen in [[0, 1, 2]] if first.format.is_rgb else [[n] for n in range(colours)]:
        settings = request.settings
        if len(chosen) == 1:
            strength, grain = (chroma, 0.0) if chosen[0] else (luma, settings.grain)
            settings = Settings(settings.preset, strength, grain=grain)
        with video.opened(request.source) as (container, stream):
            planes = _Planes(video.Frames(container.decode(stream)), count, first, chosen)
            own = replace(request, settings=settings, page=chosen[0])
            bits = first.format.components[0].bits
            parts.append((chosen, plan(Source(planes, "DHWC", "video"), own, bits)))
    return parts


def _run(
    parts: Parts, decoded: Iterator[Any], count: int, first: Any, writer: video.Writer, bar: Any
) -> None:
    frames = video.Frames(decoded)
    sources = [Source(_Planes(frames, count, first, own), "DHWC", "video") for own, _ in parts]
    tilings = [tiler.tiling(source) for (_, tiler), source in zip(parts, sources, strict=True)]
    times = tilings[0].edges[0]  # The smaller chromas keep step with luma.
    tilings = [replace(one, edges=(times, *one.edges[1:])) for one in tilings]
    for number, (start, stop) in enumerate(pairwise(times)):
        held = frames.between(max(start - tilings[0].halos[0], 0), stop)[start - stop :]
        results = [np.stack(planes) for planes in zip(*map(video.planes_of, held), strict=True)]
        for (chosen, tiler), source, tiling in zip(parts, sources, tilings, strict=True):
            for place in np.ndindex(*(len(edges) - 1 for edges in tiling.edges[1:])):
                tile = tiling.tile((number, *place))
                core = tiler.restore(source.read(tile.with_halo), tile)
                for channel, plane in enumerate(chosen):
                    results[plane][:, *tile.core[1:]] = core[..., channel]
        for frame, *planes in zip(held, *results, strict=True):
            writer.add(frame, planes)
        bar.update(stop - start)
