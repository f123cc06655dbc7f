"""Whether a clip comes from a fixed camera, by the cross-correlation of its frames."""

from typing import NamedTuple

import torch

from ..ops._device import read
from ..ops._local import blocks_of, blur, local_mean
from ..ops._statistics import MEDIAN_SQUARE, Units, median
from .signal import Signal
from .triplets import triplets

_SIDE = 64  # Of the blocks that are correlated.
_CHANCE, _CHANCE_PEAK = 3.0, 3.5  # In standard deviations: at one shift, and at the best of all.
_MOST_MOVED = 0.1  # The correlation that shifts would gain, over what there is with none.


class Camera(NamedTuple):
    is_fixed: bool = False  # As far as can be seen. A very dim clip shows no motion either way.
    sees_one_scene: bool = False  # Whether single frames have detail in common.

    @classmethod
    def of(cls, sample: Signal) -> "Camera":
        """Noise, flicker and bleaching do not move a correlation's peak, so they are not motion."""
        first, _, third = triplets(Units.of(sample.images, sample.dtype).apply(sample.images))
        frames = torch.stack([first, third]).mean(1)
        side = min(_SIDE, *frames.shape[-2:])
        detail = blocks_of(blur(frames, 3) - local_mean(frames, 3), side, side)
        earlier, later = torch.fft.rfft2(detail)
        correlation = torch.fft.irfft2(earlier * later.conj(), (side, side)).flatten(-2)
        in_place, peak = correlation[..., 0], correlation.amax(-1)
        deviation = (median(correlation[..., ::5].square()) / MEDIAN_SQUARE).sqrt()
        # Only the share of a block that is noise can raise a false peak.
        noisy = 1 - peak / (detail.square().sum((-2, -1)).mean(0) + 1e-30)
        gains = (peak - in_place - _CHANCE_PEAK * noisy * deviation).relu().sum(1)
        moved = -median(-gains) * len(gains)  # The lower median, so that one jolt does not decide.
        shared, chance = in_place.sum(), _CHANCE * deviation.norm()
        is_fixed = moved < _MOST_MOVED * shared.maximum(_CHANCE * deviation.sum())
        return cls(*read(torch.stack([is_fixed, shared > chance])))
