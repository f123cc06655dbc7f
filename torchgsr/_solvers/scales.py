"""Patches are too small to see blotches, so the low frequencies come from smaller copies."""

from dataclasses import replace

from torch import Tensor

from ..ops._device import scalar
from ..ops._pyramid import binomial, double, extend, halve
from .signal import Signal

_MOST = 3
_LEAST_SIDE = 24


def count_for(height: int, width: int) -> int:
    count, side = 1, min(height, width)
    while count < _MOST and side >= 2 * _LEAST_SIDE:
        count, side = count + 1, (side + 1) // 2
    return count


def split(signal: Signal, count: int) -> list[Signal]:
    """Finest first. Averaging 2×2 pixels leaves white noise white, with a quarter the variance."""
    signals = [signal]
    for _ in range(count - 1):
        variance, heaviness = signal.variance, signal.heaviness
        assert variance is not None and heaviness is not None
        variance = variance if variance.shape[3:] == (1, 1) else halve(variance)
        images = halve(signal.images)
        signal = replace(
            signal, images=images, variance=variance / 4, heaviness=heaviness / 2, motion=None
        )
        if (settled := signal.settled) is not None:
            plane, top, left = settled.origin
            signal = replace(signal, settled=settled._replace(origin=(plane, top // 2, left // 2)))
        signals.append(signal)
    return signals


def merge(fine: Tensor, coarse: Tensor | None, share: Tensor | float) -> Tensor:
    """`fine`, with this share of its low frequencies taken from the estimate at half its size."""
    if coarse is None:
        return fine
    difference = extend(extend(coarse - halve(fine), -2, 1, 1), -1, 1, 1)
    share = share if isinstance(share, Tensor) else scalar(fine, share)
    return fine.addcmul(double(binomial(difference), fine), share)
