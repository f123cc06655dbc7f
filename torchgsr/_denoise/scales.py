"""Patches are too small to see blotches, so the low frequencies come from smaller copies."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._backends.parts import in_parts
from .._core.context import Context
from .._core.plan import Schedule
from .._measure.signal import Signal
from .._settings import Settings
from ..ops._device import scalar
from ..ops._local import blur
from ..ops._pyramid import double, halve
from . import detail

_MOST = 3
_LEAST_SIDE = 24
_HALO = 12  # In pixels, of merging two scales.


@dataclass(frozen=True)
class Multiscale:
    schedules: tuple[Schedule, ...]  # One for each scale, finest first.
    weighs_detail: bool = False  # Whether the finest scale counts only where it is not noise.
    guides_chroma: bool = False  # Whether that scale's schedule then gets only luma.

    def run(self, signal: Signal, context: Context) -> Tensor:
        signals = split(signal, len(self.schedules))
        signals[0] = _luma_of(signal) if self.guides_chroma else signal
        pixels, coarse = sum(one.images.numel() for one in signals), None
        for schedule in reversed(self.schedules):
            scale = signals.pop()
            merged = partial(merge, coarse=coarse, share=signal.coarse_share)
            if self.weighs_detail and not signals and coarse is not None:
                merged = partial(_with_detail, signal, context.settings, coarse)
            part = context.part(scale.images.numel() / pixels, None if signals else merged)
            coarse = merged(schedule.run(scale, part.at(scale.place)))
        assert coarse is not None
        return coarse

    def __str__(self) -> str:
        finest, *others = map(str, self.schedules)
        return ", and at half size ".join([finest + " on luma" * self.guides_chroma, *others])


def _luma_of(signal: Signal) -> Signal:
    assert signal.variance is not None
    return replace(signal, images=signal.images[:, :1], variance=signal.variance[:, :1])


def _with_detail(signal: Signal, settings: Settings, coarse: Tensor, estimate: Tensor) -> Tensor:
    """`estimate` is of luma, or of all the components."""
    assert signal.variance is not None
    count, (luma, chroma) = estimate.shape[1], settings._strengths
    variance, is_guided = _halved_map(signal.variance), count < coarse.shape[1]
    chroma_noise = variance if variance.shape[1] == 1 else variance[:, 1:]
    chroma_noise = chroma_noise * (signal.chroma_share if is_guided else detail.RESIDUE)

    def of_part(fine: Tensor, images: Tensor, coarse: Tensor, *variances: Tensor) -> Tensor:
        fine = merge(fine, coarse[:, :count], signal.coarse_share)
        fine = torch.cat([fine, images[:, count:]], 1) if is_guided else fine
        return detail.with_detail(coarse, fine, *variances)

    tensors = (
        estimate,
        signal.images,
        coarse,
        _scaled(variance[:, :1], luma**2),
        _scaled(chroma_noise, chroma**2),
    )
    return in_parts(of_part, *tensors, halo=_HALO)


def _scaled(values: Tensor, factor: float) -> Tensor:
    """The default factor of 1 costs no GPU launch."""
    return values if factor == 1 else values * factor


def _halved_map(values: Tensor) -> Tensor:
    return values if values.shape[3:] == (1, 1) else halve(values)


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
        variance = _halved_map(variance) / 4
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

    def of_part(fine: Tensor, coarse: Tensor, share: Tensor) -> Tensor:
        return fine.addcmul(double(blur(coarse - halve(fine)), fine), share)

    return in_parts(of_part, fine, coarse, share, halo=_HALO)
