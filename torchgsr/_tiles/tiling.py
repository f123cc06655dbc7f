"""Where the tiles lie. Integer arithmetic only."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

Box = tuple[slice, ...]  # Of (D, H, W).

_VALUES = {"image": 4_000_000, "video": 9_000_000, "volume": 2_700_000}  # In a tile's core.
_VALUES_IN_PLANES = 30_000_000
_MOST_FRAMES = 40
_SMALL_FRAMES_SHARE = 1 / 3  # Tiny frames go more at a time, until they fill this much of a tile.
_LEAST_SIDE = 48  # Of a core, so that a tile with many channels is not mostly halo.
ALIGNMENT = 4  # Tiles start on multiples of this, so mosaics and coarser scales line up.


class Tile(NamedTuple):
    core: Box  # What it gives the result for.
    with_halo: Box  # What is read: the core and its halo.
    size: tuple[int, ...]  # Of all the data.

    @property
    def inside(self) -> Box:
        """The core, within what is read."""
        pairs = zip(self.core, self.with_halo, strict=True)
        return tuple(slice(c.start - w.start, c.stop - w.start) for c, w in pairs)


@dataclass(frozen=True)
class Tiling:
    edges: tuple[tuple[int, ...], ...]  # Along each axis, from 0 to its length.
    halos: tuple[int, ...]

    @classmethod
    def of(
        cls,
        size: tuple[int, ...],
        channels: int,
        content: str,
        halos: tuple[int, ...],
        counts_halos: bool = False,
    ) -> "Tiling":
        """For `(D, H, W)`. Tiles are as near to cubes as the size allows, except in time.

        With `counts_halos`, a core is smaller by its halo, but by no more than half its side.
        """
        room, counts = _VALUES[content] / channels, [1, 1, 1]
        order = sorted(range(3), key=lambda axis: (axis > 0 and content == "video", size[axis]))
        for done, axis in enumerate(order):
            side = max(room ** (1 / (3 - done)), _LEAST_SIDE)
            if content == "video" and axis == 0:
                side = max(_MOST_FRAMES, _SMALL_FRAMES_SHARE * room / (size[1] * size[2]))
            # Dask needs each tile to be wider than its halo.
            most = max(size[axis] // (halos[axis] + ALIGNMENT), 1)
            core = max(side - 2 * halos[axis], side / 2) if counts_halos else side
            counts[axis] = min(math.ceil(size[axis] / core), most) if size[axis] > side else 1
            room /= min(side, size[axis])
        return cls(tuple(map(_edges, size, counts, halos)), halos)

    @classmethod
    def of_whole_planes(cls, size: tuple[int, ...], channels: int) -> "Tiling":
        depth, height, width = size
        most = min(max(_VALUES_IN_PLANES // (height * width * channels), 1), _MOST_FRAMES)
        count = math.ceil(depth / most)
        planes = tuple(depth * n // count for n in range(count + 1))
        return cls((planes, (0, height), (0, width)), (0, 0, 0))

    def __iter__(self) -> Iterator[Tile]:
        """Depth changes slowest, so a source may be read once from its first plane to its last."""
        return map(self.tile, product(*(range(len(edges) - 1) for edges in self.edges)))

    @property
    def count(self) -> int:
        return math.prod(len(edges) - 1 for edges in self.edges)

    def tile(self, place: tuple[int, ...]) -> Tile:
        core = [slice(edges[n], edges[n + 1]) for edges, n in zip(self.edges, place, strict=True)]
        size = tuple(edges[-1] for edges in self.edges)
        sides = zip(core, self.halos, size, strict=True)
        read = (slice(max(x.start - halo, 0), min(x.stop + halo, end)) for x, halo, end in sides)
        return Tile(tuple(core), tuple(read), size)

    @property
    def lengths(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(b - a for a, b in pairwise(edges)) for edges in self.edges)


def _edges(length: int, count: int, halo: int) -> tuple[int, ...]:
    starts = (length * n // count - halo for n in range(1, count))
    return 0, *(start // ALIGNMENT * ALIGNMENT + halo for start in starts), length
