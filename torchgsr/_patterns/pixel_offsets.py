"""An offset for each pixel, which shows as it stays put while the scene moves over it."""

import torch
from torch import Tensor

from ..ops._device import read
from ..ops._local import blocks_of, blur, finest_detail
from ..ops._statistics import median

_FEWEST_FRAMES, _MOST_PAIRS = 4, 16
_BLOCK = 16
_LEAST_CHANGE = 0.4  # Of the scene's coarse detail, between frames half of the clip apart.
_LEAST_SHARE = 0.15  # Of the finest detail's power that must stay put.


def offset_level(frames: Tensor) -> float:
    """The offsets' standard deviation in `(C, T, H, W)`, or 0 if the scene is still."""
    half = frames.shape[1] // 2
    if frames.shape[1] < _FEWEST_FRAMES or min(frames.shape[2:]) < 2 * _BLOCK:
        return 0.0
    step = -(-half // _MOST_PAIRS)
    first, later = frames[:, :half:step], frames[:, half : 2 * half : step]
    fine = [finest_detail(one) for one in (first, later)]
    coarse = [(smooth := blur(one, 4)) - blur(smooth, 8) for one in (first, later)]

    def by_block(values: Tensor) -> Tensor:
        return blocks_of(values.mean((0, 1)), _BLOCK, _BLOCK).mean((1, 2))

    shared, total = median(by_block(fine[0] * fine[1])), median(by_block(fine[0].square()))
    powers = by_block(coarse[0].square() + coarse[1].square())
    changes = by_block((coarse[0] - coarse[1]).square()) / (powers + 1e-20)
    # Only the blocks with the most detail can show that the scene moves.
    change = median(changes[powers.argsort()[-max(len(powers) // 4, 1) :]])
    is_there = (change > _LEAST_CHANGE) & (shared > _LEAST_SHARE * total)
    return float(read(torch.where(is_there, shared, 0).sqrt()))
