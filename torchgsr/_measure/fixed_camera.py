"""Whether a clip comes from a fixed camera, by the cross-correlation of its frames."""

from typing import NamedTuple

import torch

from ..ops._device import read
from ..ops._local import blocks_of, blur, local_mean
from ..ops._statistics import MEDIAN_SQUARE, Units, median
from .signal import Signal
from .triplets import triplets

_SIDE = 64  # Of the blocks that are correlated.
# What noise may add to a correlation, in standard deviations: at one shift, and at the best of all.
_CHANCE, _CHANCE_PEAK = 3.0, 3.5
# Limits for a fixed camera, as shares of the correlation with no shift: on what the best shifts
# gain, and on the peaks that lie two pixels or more away.
_MOST_GAINED, _MOST_DISPLACED = 0.1, 0.5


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
        noise_share = 1 - peak / (detail.square().sum((-2, -1)).mean(0) + 1e-30)
        sure_peak = (peak - _CHANCE_PEAK * noise_share * deviation).relu()
        gains = (sure_peak - in_place).relu().sum(1)
        gained = -median(-gains) * len(gains)  # The lower median, so one jolt does not decide.
        # A smooth scene gains little from a shift, but its peak is clearly elsewhere.
        near = correlation.unflatten(-1, (side, side)).roll((1, 1), (-2, -1))[..., :3, :3]
        displaced = (sure_peak * (sure_peak > in_place) * (peak > near.amax((-2, -1)))).sum()
        shared = in_place.sum()
        whole = shared.maximum(_CHANCE * deviation.sum())
        is_fixed = (gained < _MOST_GAINED * whole) & (displaced < _MOST_DISPLACED * whole)
        return cls(*read(torch.stack([is_fixed, shared > _CHANCE * deviation.norm()])))
