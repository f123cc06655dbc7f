"""What the tiles of one image or stack have in common."""

from typing import NamedTuple


class TileDecisions(NamedTuple):
    """Made once for all the tiles of an image or a stack, so that no seam shows."""

    noise_ratio: float
    planes_are_related: bool | None = None  # All of them, or none. `None` looks for cuts.
    origin: tuple[int, ...] = 0, 0, 0  # Of this tile, so that its grids match the whole's.
    is_fixed: bool = False  # Whether it is a clip from a fixed camera.
    has_frozen_noise: bool = False  # Whether the parts that frames copy from each other are noisy.
