"""What Stein's estimate must know of the noise: its variance, and how to draw more of it."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from .._measure.signal import Signal
from .._noise.levels import shading_over
from .._noise.model import NoiseModel
from .._noise.whitening import luma_and_chromas, on_padded_grid, padded_size
from ..ops._colour import are_grey
from ..ops._local import blur, local_mean

STEP = 0.05  # Of the noise's level. The estimate's bias grows with its square: 0.1 dB at 0.1.
_FEW_PHOTONS = 0.1  # One photon over the level. From here up, a probe takes whole photons away.
_MOVING = 0.1  # The least power of the result's frame differences, over that of what was removed.
_BRIEF = 3.0  # That power's mean over its median in time. Noise that was kept is always there.


class NoiseStatistics(NamedTuple):
    variance: Tensor  # Of each pixel, in a shape that broadcasts.
    # Gives noise of the same kind, at `STEP` times the level.
    probe: Callable[[Generator], Tensor]
    chance: float  # The standard error of the mean variance, as the power of this very noise.
    bias: float = 0.0  # How far that mean may be off besides.
    is_sparse: bool = False  # Whether a probe changes only a few pixels, so that more are needed.


def of_known_noise(given: Signal) -> NoiseStatistics:
    """For a `sigma`, or for a model with no clipping, banding or mosaic."""
    y, model = given.images, given.model
    if model is None:
        assert given.sigma is not None
        variance, photon = given.sigma.double().square().expand_as(y), torch.zeros_like(y[:, :1])
    else:
        variance, photon = _variance_and_photon(y, model)
    spectrum = model._for(y).spectrum if model else y.new_ones(1, 1, 1, 1)
    spread, is_grey = variance.relu(), are_grey(y).view(-1, 1, 1, 1, 1)
    level, is_white = spread.sqrt(), spectrum.shape[2:] == (1, 1)
    is_counted = (photon > _FEW_PHOTONS * level) & is_white

    def probe(generator: Generator) -> Tensor:
        noise = STEP * level * _unit_noise(y, spectrum, generator)
        if is_counted.any():  # Binomial thinning: a derivative would miss what one photon does.
            means = (STEP**2 * spread / photon.square()).where(is_counted, 0)
            lost = torch.poisson(means.cpu(), generator).to(means)
            noise = (photon * (means - lost)).where(is_counted, noise)
        return noise[:, :1].where(is_grey, noise).to(y.dtype)

    fourth = 2 * spread.square().mean() * spectrum.square().mean() + (photon**2 * spread).mean()
    chance = float(fourth / _independent_values(y)) ** 0.5
    return NoiseStatistics(variance, probe, chance, is_sparse=bool(is_counted.any()))


def _variance_and_photon(y: Tensor, model: NoiseModel) -> tuple[Tensor, Tensor]:
    """The variance at each noisy value, and its slope. As it is linear, that is unbiased.

    So a rising curve goes on under its first knot, where read noise takes dark pixels.
    """
    noise, values = model._for(y.double()), y.double().flatten(2)
    knots, heights = noise.brightness, noise.levels.square()
    slopes = (heights.diff() / knots.diff()).nan_to_num(0, 0, 0)
    ends = slopes[..., :1].relu(), slopes, slopes[..., -1:].relu()
    interval = torch.searchsorted(knots.contiguous(), values)
    start, height = (one.gather(2, (interval - 1).relu()) for one in (knots, heights))
    slope = torch.cat(ends, 2).gather(2, interval)
    shading = shading_over(y.double(), noise).square()
    return (height + slope * (values - start)).view_as(y) * shading, slope.view_as(y) * shading


def _unit_noise(like: Tensor, spectrum: Tensor, generator: Generator) -> Tensor:
    """Random signs, which give the least variance, filtered to this spectrum."""
    is_white = spectrum.shape[2:] == (1, 1)
    size = like.shape[3:] if is_white else padded_size(like)
    signs = _signs((*like.shape[:3], *size), generator).to(like)
    if is_white and bool((spectrum == 1).all()):
        return signs
    if is_white:
        return luma_and_chromas(like).undo(signs * spectrum[..., None].sqrt())
    power = on_padded_grid(spectrum, like)
    noise = torch.fft.irfft2(torch.fft.rfft2(signs) * power.sqrt(), size)
    return luma_and_chromas(like).undo(noise[..., : like.shape[3], : like.shape[4]])


def _signs(shape: tuple[int, ...], generator: Generator) -> Tensor:
    return 2 * torch.randint(2, shape, generator=generator, dtype=torch.int8, device="cpu") - 1


def of_fixed_camera(frames: Tensor, result: Tensor) -> NoiseStatistics:
    """Fresh noise has one power at all frequencies in time, and a still scene has only the lowest.

    Where something passes by, the filter is taken to be Wiener's. Then the noise's variance is the
    covariance of the frames with what was removed from them.
    """
    depth, noise = frames.shape[2], frames - result * _is_passed_by(frames, result)
    # Mirrored, the clip has no jump from its last frame to its first.
    of_frames, of_noise = (
        torch.fft.rfft(torch.cat([one, one.flip(2)], 2).double(), dim=2)[:, :, :depth]
        for one in (frames, noise)
    )
    powers = (of_frames * of_noise.conj()).real.mean((0, 1, 3, 4)) / (2 * depth)
    lowest, chance, bias = _flat_part(powers, _independent_values(frames))
    of_noise[:, :, :lowest] = 0
    samples = torch.fft.irfft(of_noise, 2 * depth, 2)[:, :, :depth]
    level = blur(samples.square().mean(2, keepdim=True)).sqrt()
    unit = (samples / level).nan_to_num(0).to(frames.dtype)
    level = (STEP * (depth / (depth - lowest)) ** 0.5 * level).to(frames.dtype)

    def probe(generator: Generator) -> Tensor:
        """The clip's own noise, but moved: in its old place the filter would recognise it."""
        shares = torch.rand(depth, 2, generator=generator, device="cpu") / 2 + 0.25
        shifts = (shares * torch.tensor(frames.shape[3:], device="cpu")).long().tolist()
        moved = [one.roll(own, (2, 3)) for one, own in zip(unit.unbind(2), shifts, strict=True)]
        return level * torch.stack(moved, 2) * _signs((depth, 1, 1), generator).to(level)

    return NoiseStatistics(powers[lowest:].mean(), probe, chance, bias)


def _is_passed_by(frames: Tensor, result: Tensor) -> Tensor:
    """`(B, 1, 1, H, W)`: where the result changes much, but in few of its frames."""
    kept, removed = (
        local_mean(one.diff(dim=2).double().square().mean(1, keepdim=True), 1)
        for one in (result, frames - result)
    )
    least = (_MOVING * removed.mean(2)).maximum(_BRIEF * kept.median(2).values)
    return (kept.mean(2) > least)[:, :, None]


def _independent_values(images: Tensor) -> float:
    return images.numel() / (images.shape[1] if are_grey(images).all() else 1)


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
