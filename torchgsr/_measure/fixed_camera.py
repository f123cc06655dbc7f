"""Whether a clip comes from a fixed camera, by the cross-correlation of its frames."""

import torch

from ..ops._device import read
from ..ops._local import blocks_of, blur, local_mean
from ..ops._statistics import MEDIAN_SQUARE, Units, median
from .signal import Signal
from .triplets import triplets

_SIDE = 64  # Of the blocks that are correlated.
_CHANCE = 3.0  # In standard deviations of a correlation.
_MOST_MOVED = 0.1  # The correlation that shifts would gain, over what there is with none.


def is_fixed(sample: Signal) -> bool:
    """Whether frames have detail in common, and most of it stays in its place.

    Noise, flicker and bleaching do not move a correlation's peak, so they do not count as motion.
    """
    first, _, third = triplets(Units.of(sample.images, sample.dtype).apply(sample.images))
    frames = torch.stack([first, third]).mean(1)
    side = min(_SIDE, *frames.shape[-2:])
    detail = blocks_of(blur(frames, 3) - local_mean(frames, 3), side, side)
    earlier, later = torch.fft.rfft2(detail)
    correlation = torch.fft.irfft2(earlier * later.conj(), (side, side)).flatten(-2)
    in_place, peak = correlation[..., 0], correlation.amax(-1)
    chance = _CHANCE * (median(correlation[..., ::5].square()) / MEDIAN_SQUARE).sqrt()
    # Only the share of a block that is noise can raise a false peak.
    noisy = 1 - peak / (detail.square().sum((-2, -1)).mean(0) + 1e-30)
    # The median pair, so that one jolt does not decide.
    moved = (peak - in_place - noisy * chance).relu().sum(1).sort().values[(len(peak) - 1) // 2]
    shared = in_place.sum()
    return bool(read((shared > chance.norm()) & (moved * len(peak) < _MOST_MOVED * shared)))
