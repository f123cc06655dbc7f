"""Pattern removal as a task for the tiler. A pattern spans the frame, so a tile is whole frames."""

from dataclasses import dataclass

from torch import Tensor

from .._core.context import Context
from .._measure.signal import Signal
from .._tiles.tiling import Tile
from .removal import remove_patterns


@dataclass(frozen=True)
class TiledRemoval:
    kind: str | None

    def halo(self, content: str) -> tuple[int, ...]:
        return 0, 0, 0

    def planned(self, sample: Signal, context: Context) -> "TiledRemoval":
        return self

    def restore(self, signal: Signal, tile: Tile, context: Context) -> Tensor:
        planes, searched = tile.core[0], None
        # No tile knows what the others found, so only the first warns, about its own frames.
        if planes.start == 0:
            searched = (
                "this image" if planes.stop == tile.size[0] else f"the first {planes.stop} frames"
            )
        return remove_patterns(signal, self.kind, context, searched)
