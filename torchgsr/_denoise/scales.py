"""Patches are too small to see blotches, so the low frequencies come from smaller copies."""

from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from .._core.context import Context
from .._core.plan import Schedule
from .._measure.signal import Signal
from ..ops._device import scalar
from ..ops._local import blur
from ..ops._pyramid import double, halve

_MOST = 3
_LEAST_SIDE = 24


@dataclass(frozen=True)
class Multiscale:
    schedules: tuple[Schedule, ...]  # One for each scale, finest first.

    def run(self, signal: Signal, context: Context) -> Tensor:
        signals = split(signal, len(self.schedules))
        pixels, coarse = sum(one.images.numel() for one in signals), None
        for scale, schedule in reversed(list(zip(signals, self.schedules, strict=True))):
            merged = partial(merge, coarse=coarse, share=signal.coarse_share)
            part = context.part(scale.images.numel() / pixels, merged if scale is signal else None)
            coarse = merged(schedule.run(scale, part.at(scale.place)))
        assert coarse is not None
        return coarse

    def __str__(self) -> str:
        return ", and at half size ".join(map(str, self.schedules))


def count_for(height: int, width: int) -> int:
    count, side = 1, min(height, width)
    while count < _MOST and side >= 2 * _LEAST_SIDE:
        count, side = count + 1, (side + 1) // 2
    return count


def split(signal: Signal, count: int) -> list[Signal]:
    """Finest first. Averaging 2×2 pixels leaves white noise white, with a quarter the variance."""
    signals = [signal]
    for _ in range(count - 1):
        variance = signal.variance
        assert variance is not None
        variance = (variance if variance.shape[3:] == (1, 1) else halve(variance)) / 4
        signal = replace(signal, images=halve(signal.images), variance=variance, motion=None)
        signal = replace(signal, place=signal.place.halved())
        if (decisions := signal.decisions) is not None:
            plane, top, left = decisions.origin
            origin = plane, top // 2, left // 2
            signal = replace(signal, decisions=decisions._replace(origin=origin))
        signals.append(signal)
    return signals


def merge(fine: Tensor, coarse: Tensor | None, share: Tensor | float) -> Tensor:
    """`fine`, with this share of its low frequencies taken from the estimate at half its size."""
    if coarse is None:
        return fine
    share = share if isinstance(share, Tensor) else scalar(fine, share)
    return fine.addcmul(double(blur(coarse - halve(fine)), fine), share)
