"""Brief events, such as a cell that fires, which a filter along time flattens.

An event may be under the noise in every patch, and yet be certain once all its pixels are added
up. So matched filters of several sizes look for events in the input. Where one is found, and
some of it lies in what was removed, that part is fitted by least squares and put back.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._measure.signal import Signal
from .._tiles.windows import cross_faded, windows
from ..ops._local import enlarged, local_mean, ramp, reduced
from ..ops._pyramid import binomial, extend, halve
from ..ops._statistics import MEDIAN_SQUARE, Units, median, per_image, root, sample

_SIZES = 3  # Windows with standard deviations of about 1.5, 3 and 6 pixels.
_LAG = 6  # An event stands out from the frames that lie this far before and after it.
_IN_INPUT = 5.0  # Standard deviations from which an event is real,
_IN_REMOVED = 2.0  # and from which some of it was lost.
_LEAST_SHARE = 0.2  # Of its height. A smaller loss is left, as at the edge of a moving object.
_SURE = 1.3  # Times those limits: from here on, all that was lost is put back.
_LARGEST = 2.5  # In levels. One photon in the dark, or a cosmic ray, is no event.
_BINOMIAL_NORM = 3 / 8
_TINY = 1e-12


@torch.no_grad()
def largest_loss(given: Signal, result: Tensor) -> Tensor:
    """The strongest evidence of a flattened event in one clip, where 1 is the limit."""
    parts = (_Window.of(given, result, frames) for frames in _windows_of(result))
    return torch.stack([loss.amax() for window in parts for loss in window.losses()]).amax()


def with_events(given: Signal, result: Tensor) -> Tensor:
    def restore(frames: slice) -> Tensor:
        return result[:, :, frames] + _Window.of(given, result, frames).lost()

    return torch.cat(list(cross_faded(_windows_of(result), restore)), 2)


def _windows_of(result: Tensor) -> list[slice]:
    return windows(result.shape[2], result[0, :, 0].numel())


class _Window(NamedTuple):
    """Some frames, in units of each pixel's level."""

    removed: Tensor
    kept: Tensor  # What is brief in the result.
    footprints: Tensor  # An event is even, or follows what is bright in the scene, as cells do.
    unit: Tensor

    @classmethod
    def of(cls, given: Signal, result: Tensor, frames: slice) -> "_Window":
        images = given.images[:, :, frames]
        units = Units.of(images, given.dtype, by_channel=True)
        y, x = units.apply(images), units.apply(result[:, :, frames])
        removed, scene = y - x, x.mean(2, keepdim=True)
        level = (local_mean(removed.square().mean(2, keepdim=True), 1) + _TINY).sqrt()
        footprints = torch.cat([torch.ones_like(scene), (scene - local_mean(scene, 4)).relu()])
        return cls(removed / level, _brief(x) / level, footprints / level, level * units.scale)

    def losses(self) -> Iterator[Tensor]:
        """For each size, finest first, and each footprint: the evidence of a flattened event."""
        removed = self.removed.clamp(-_LARGEST, _LARGEST) * self.footprints
        kept, energy = self.kept * self.footprints, self.footprints.square()
        for halvings in range(1, _SIZES + 1):
            removed, kept, energy = halve(removed), halve(kept), halve(energy)
            deviation = (_summed(energy) + _TINY).sqrt() * (_BINOMIAL_NORM / 2**halvings)
            scores = _summed(removed) / deviation, _summed(kept) / deviation
            yield _loss(*scores).maximum(_loss(*map(_over_three_frames, scores)))

    def lost(self) -> Tensor:
        """The events in what was removed, in the clip's own units."""
        left, gates = self.removed, [_gate(loss) for loss in self.losses()]
        # An even footprint has no shape of its own, so it is fitted in smaller windows.
        for which, finer in (1, 0), (0, 1):
            footprint = self.footprints[which]
            for halvings in range(_SIZES, 0, -1):
                size = max(halvings - finer, 1)
                fit, energy = (_summed(reduced(one * footprint, size)) for one in (left, footprint))
                heights = (
                    fit
                    / (energy + _TINY)
                    * enlarged(gates[halvings - 1][which], halvings - size, fit)
                )
                left = left - footprint * enlarged(heights, size, left)
        return (self.removed - left) * self.unit


def _loss(in_removed: Tensor, in_kept: Tensor) -> Tensor:
    """From the scores of a matched filter, which white noise would give a variance of 1."""
    in_input = in_removed + in_kept
    size = in_input.abs()
    # Correlated noise averages out less. Only the even footprint shows that everywhere.
    spread = per_image(root(median(sample(size[:1]).square()) / MEDIAN_SQUARE)).clamp(min=1)
    least = (_LEAST_SHARE * size).maximum(_IN_REMOVED * spread)
    return torch.minimum(size / (_IN_INPUT * spread), in_removed * in_input.sign() / least)


def _gate(loss: Tensor) -> Tensor:
    """From 0 to 1, and wide enough for an event's skirts."""
    return F.max_pool2d(ramp(loss, 1, _SURE).flatten(1, 2), 3, 1, 1).view_as(loss)


def _brief(frames: Tensor) -> Tensor:
    """How far each frame lies outside the range from an earlier frame to a later one."""
    padded = extend(frames, 2, _LAG, _LAG)
    earlier, later = padded[:, :, : -2 * _LAG], padded[:, :, 2 * _LAG :]
    return frames - frames.clamp(earlier.minimum(later), earlier.maximum(later))


def _over_three_frames(scores: Tensor) -> Tensor:
    padded = F.pad(scores, (0, 0, 0, 0, 1, 1))
    return (padded[:, :, :-2] + scores + padded[:, :, 2:]) / 3**0.5


def _summed(planes: Tensor) -> Tensor:
    return binomial(F.pad(planes, (1, 1, 1, 1)))
