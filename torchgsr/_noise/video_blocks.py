"""The white noise whose removal also takes out a video codec's blocks and ringing.

The constants are from `benchmarks.tuning.video_blocks`.
"""

import numpy as np

from .blocks import SIDE

CHROMA_SHARE = 0.55  # Of luma's level.
_FACTOR, _GROWTH = 0.75, 0.68  # The level is the factor times this power of the quantiser's step.
_PER_EDGE, _MOST = 3.0, 7.0  # Or this many times the height of the blocks' edges, up to the most.
_SHOWS = 0.3  # Blocks show if their edges are this much rougher than the rest.


def level_of_step(step: float) -> float:
    """All levels here are of 255."""
    return float(_FACTOR * step**_GROWTH)


def level_of_edges(luma: np.ndarray) -> float:
    """From `(T, H, W)`, with the grid at any offset. It is 0 if no blocks show."""
    if min(luma.shape[1:]) < 4 * SIDE:
        return 0.0
    heights = []
    for planes in (luma, luma.swapaxes(1, 2)):
        roughness = abs(np.diff(planes, 3) / 20**0.5).mean((0, 1))
        # A median over the blocks, so that a few straight edges of the scene do not count.
        by_place = np.median(roughness[: len(roughness) // SIDE * SIDE].reshape(-1, SIDE), 0)
        height, usual = by_place.max() - np.median(by_place), np.median(by_place)
        heights.append(height if height > _SHOWS * usual else 0)
    return min(_PER_EDGE * float(np.mean(heights)), _MOST) if all(heights) else 0.0
