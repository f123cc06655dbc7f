"""The white noise whose removal also takes out a video codec's blocks and ringing.

The curve for a step is from `benchmarks.tuning.video_blocks`.
"""

import numpy as np

from .blocks import SIDE

CHROMA_SHARE = 0.55  # Of luma's level.
_FACTOR, _GROWTH = 0.97, 0.62  # The level is the factor times this power of the quantiser's step.
_PER_EDGE, _MOST = 3.0, 7.0  # Or this many times the height of the blocks' edges, up to the most.
# Blocks show if their edges are rougher than the rest by this share, and by more in a small frame,
# where chance adds the second number over the frame's side.
_SHOWS, _CHANCE = 0.25, 30.0


def level_of_step(step: float) -> float:
    """All levels here are of 255."""
    return float(_FACTOR * step**_GROWTH)


def level_of_edges(luma: np.ndarray) -> float:
    """From `(T, H, W)`, with the grid at any offset. It is 0 if no blocks show.

    Motion carries blocks off the grid, so the frame that shows them best counts.
    """
    if min(luma.shape[1:]) < 6 * SIDE:
        return 0.0
    down, across = _edge_heights(luma), _edge_heights(luma.swapaxes(1, 2))
    return min(_PER_EDGE * float(np.sqrt(down * across).max()), _MOST)


def _edge_heights(frames: np.ndarray) -> np.ndarray:
    """For each frame, how much rougher the roughest of every eight columns is than the others."""
    roughness = abs(np.diff(frames, 3) / 20**0.5).mean(1)
    whole = roughness[:, : roughness.shape[1] // SIDE * SIDE].reshape(len(frames), -1, SIDE)
    by_place = np.median(whole, 1)  # So that a few straight edges of the scene do not count.
    usual = np.median(by_place, 1)
    heights = by_place.max(1) - usual
    least = _SHOWS + _CHANCE / frames[0].size ** 0.5
    return np.asarray(heights * (heights > least * usual))
