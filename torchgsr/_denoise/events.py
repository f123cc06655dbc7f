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

_SIZES = 3  # Of the matched filters, whose standard deviations are about 1.5, 3 and 6 pixels.
_LAG = 6  # An event stands out from the frames that lie this far before and after it.
_IN_INPUT = 5.0  # Standard deviations from which an event is real,
_IN_REMOVED = 2.0  # and from which some of it was lost.
_LEAST_SHARE = 0.2  # Of an event's height. A smaller loss stays, as at a moving object's edge.
_SURE = 1.3  # Times those limits: from here on, all that was lost is put back.
_LARGEST = 2.5  # In levels: a cap on each pixel, so that one photon or a cosmic ray is no event.
_BINOMIAL_NORM = 3 / 8  # The root sum of squares of the 3×3 binomial kernel.
_TINY = 1e-12


@torch.no_grad()
def greatest_significance(given: Signal, result: Tensor) -> Tensor:
    """That of the clearest flattened event in one clip. Over 1, some of it is put back."""
    parts = (_Window.of(given, result, frames) for frames in _windows_of(result))
    return torch.stack([one.amax() for window in parts for one in window.significances()]).amax()


def with_events(given: Signal, result: Tensor) -> Tensor:
    """`result`, with what was removed from its events put back."""

    def restore(frames: slice) -> Tensor:
        return result[:, :, frames] + _Window.of(given, result, frames).lost()

    return torch.cat(list(cross_faded(_windows_of(result), restore)), 2)


def _windows_of(result: Tensor) -> list[slice]:
    return windows(result.shape[2], result[0, :, 0].numel())


class _Window(NamedTuple):
    """Some frames, in units of each pixel's level."""

    removed: Tensor
    kept: Tensor  # What is brief in the result.
    # The two shapes of an event: even, or following what is bright in the scene, as cells do.
    footprints: Tensor
    unit: Tensor  # Each pixel's level, in the clip's own units.

    @classmethod
    def of(cls, given: Signal, result: Tensor, frames: slice) -> "_Window":
        images = given.images[:, :, frames]
        units = Units.of(images, given.dtype, by_channel=True)
        y, x = units.apply(images), units.apply(result[:, :, frames])
        removed, scene = y - x, x.mean(2, keepdim=True)
        level = (local_mean(removed.square().mean(2, keepdim=True), 1) + _TINY).sqrt()
        footprints = torch.cat([torch.ones_like(scene), (scene - local_mean(scene, 4)).relu()])
        return cls(removed / level, _brief(x) / level, footprints / level, level * units.scale)

    def significances(self) -> Iterator[Tensor]:
        """For each size, finest first: a map of `_significance` for each footprint."""
        removed = self.removed.clamp(-_LARGEST, _LARGEST) * self.footprints
        kept, energy = self.kept * self.footprints, self.footprints.square()
        for halvings in range(1, _SIZES + 1):
            removed, kept, energy = halve(removed), halve(kept), halve(energy)
            deviation = (_summed(energy) + _TINY).sqrt() * (_BINOMIAL_NORM / 2**halvings)
            scores = _summed(removed) / deviation, _summed(kept) / deviation
            yield _significance(*scores).maximum(_significance(*map(_over_three_frames, scores)))

    def lost(self) -> Tensor:
        """The events in what was removed, in the clip's own units."""
        left, gates = self.removed, [_gate(significance) for significance in self.significances()]
        # The scene's footprint is fitted first. The even one has no shape, so it goes a size finer.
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


def _significance(in_removed: Tensor, in_kept: Tensor) -> Tensor:
    """Over 1 where an event is real and part of it was removed.

    The arguments are a matched filter's scores, which white noise would give a variance of 1.
    """
    in_input = in_removed + in_kept
    size = in_input.abs()
    # Correlated noise averages out less. Only the even footprint shows that everywhere.
    spread = per_image(root(median(sample(size[:1]).square()) / MEDIAN_SQUARE)).clamp(min=1)
    least = (_LEAST_SHARE * size).maximum(_IN_REMOVED * spread)
    return torch.minimum(size / (_IN_INPUT * spread), in_removed * in_input.sign() / least)


def _gate(significance: Tensor) -> Tensor:
    """The share to put back, from 0 to 1. It is widened to cover an event's faint edges."""
    return F.max_pool2d(ramp(significance, 1, _SURE).flatten(1, 2), 3, 1, 1).view_as(significance)


def _brief(frames: Tensor) -> Tensor:
    """How far each frame lies outside the range from an earlier frame to a later one."""
    padded = extend(frames, 2, _LAG, _LAG)
    earlier, later = padded[:, :, : -2 * _LAG], padded[:, :, 2 * _LAG :]
    return frames - frames.clamp(earlier.minimum(later), earlier.maximum(later))


def _over_three_frames(scores: Tensor) -> Tensor:
    padded = F.pad(scores, (0, 0, 0, 0, 1, 1))
    return (padded[:, :, :-2] + scores + padded[:, :, 2:]) / 3**0.5


def _summed(planes: Tensor) -> Tensor:
    """The matched filter's 3×3 weighted sum, with zeros beyond the frame."""
    return binomial(F.pad(planes, (1, 1, 1, 1)))
