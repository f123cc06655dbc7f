"""The statistics of a clip's noise, from the parts of the frame in which nothing moves.

Fresh noise has one power at all frequencies in time, and a still scene has only the lowest.
"""

from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ..ops._device import widened
from ..ops._local import blur, local_mean
from .noise_statistics import STEP, NoiseStatistics, independent_values, random_signs

_MOVING = 0.1  # The least power of the result's frame differences, over that of what was removed.
_BRIEF = 3.0  # That power's mean over its median in time. Noise that was kept is always there.
_LEAST_STILL = 0.4  # Of the frame.
_SLOPE_ERROR = 0.1  # The share of a variance's fitted rise with brightness that may be wrong.


def of_fixed_camera(frames: Tensor, result: Tensor) -> NoiseStatistics | None:
    """For one clip. `None` if too much of it moves."""
    is_still = ~_has_brief_motion(frames, result)
    depth, still = frames.shape[2], float(is_still.float().mean())
    if still < _LEAST_STILL:
        return None
    noise = widened(frames.where(is_still, frames - result))
    # Mirrored, the clip has no jump from its last frame to its first.
    spectrum = torch.fft.rfft(torch.cat([noise, noise.flip(2)], 2), dim=2)[:, :, :depth]
    powers = (spectrum.abs().square() * is_still).mean((0, 1, 3, 4)) / (2 * depth * still)
    count = independent_values(frames)
    lowest, standard_error, bias = _flat_part(powers, still * count)
    spectrum[:, :, :lowest] = 0
    noise = torch.fft.irfft(spectrum, 2 * depth, 2)[:, :, :depth]
    noise = noise * (depth / (depth - lowest)) ** 0.5
    measured = noise.square().mean(2, keepdim=True)
    typical, rise = _fitted_to_brightness(measured, widened(result), is_still)
    variance = measured.where(is_still, typical + rise)
    unit = (noise / blur(measured).sqrt()).nan_to_num(0).to(frames.dtype)
    level = (STEP * blur(variance).relu().sqrt()).to(frames.dtype)

    def probe(generator: Generator) -> Tensor:
        """The clip's own noise, but moved: in its old place the filter would recognise it."""
        shares = torch.rand(depth, 2, generator=generator, device="cpu") / 2 + 0.25
        shifts = (shares * torch.tensor(frames.shape[3:], device="cpu")).long().tolist()
        moved = [one.roll(own, (2, 3)) for one, own in zip(unit.unbind(2), shifts, strict=True)]
        return level * torch.stack(moved, 2) * random_signs((depth, 1, 1), generator).to(level)

    # Where something moves, the power of this draw of the noise is unknown.
    unknown = 2 * float(typical.mean()) ** 2 * (1 - still) / (still * count)
    bias += _SLOPE_ERROR * abs(float((rise * ~is_still).mean()))
    return NoiseStatistics(variance, probe, (standard_error**2 + unknown) ** 0.5, bias)


def _has_brief_motion(frames: Tensor, result: Tensor) -> Tensor:
    """`(1, 1, 1, H, W)`: in and round where the result changes much, but in few of its frames."""
    in_result, in_removed = (
        local_mean(widened(one.diff(dim=2)).square().mean(1, keepdim=True), 1)
        for one in (result, frames - result)
    )
    least = (_MOVING * in_removed.mean(2)).maximum(_BRIEF * in_result.median(2).values)
    return F.max_pool2d((in_result.mean(2) > least).float(), 5, 1, 2)[:, :, None] > 0


def _fitted_to_brightness(
    variance: Tensor, result: Tensor, is_still: Tensor
) -> tuple[Tensor, Tensor]:
    """A line for each channel: the still parts' mean variance, and what each pixel adds to it."""

    def mean(values: Tensor) -> Tensor:
        return (values * is_still).sum((3, 4), keepdim=True) / is_still.sum()

    brightness = result - mean(result.mean(2, keepdim=True))
    still = brightness.mean(2, keepdim=True)
    slope = (mean(still * variance) / mean(still.square())).nan_to_num(0, 0, 0)
    return mean(variance), slope * brightness


def _flat_part(powers: Tensor, count: float) -> tuple[int, float, float]:
    """The frequency from which the mean power is most accurate; its standard error; its bias."""
    depth, options = len(powers), []
    starts = sorted({1, *(max(depth * eighths // 8, 1) for eighths in (1, 2, 4, 6))})

    def error(first: int, second: int) -> float:
        """Of the difference between the means from two frequencies up."""
        shares = depth / (depth - second) - depth / (depth - first)
        return float(powers[second:].mean()) * (2 * shares / count) ** 0.5

    for number, (start, _) in enumerate(pairwise(starts)):
        excesses = (
            abs(float(powers[start:].mean() - powers[later:].mean())) - 2 * error(start, later)
            for later in starts[number + 1 :]
        )
        # Twice the excess, since the higher frequencies have some of the scene too.
        options.append((start, error(0, start), 2 * max(0, *excesses)))
    return min(options, key=lambda one: one[1] ** 2 + one[2] ** 2)
