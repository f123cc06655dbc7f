"""Pairs of planes whose difference is only noise, and repeated planes, which would show none."""

from dataclasses import replace

import torch
from torch import Tensor

from ..ops._device import read
from ..ops._pyramid import halve
from ..ops._statistics import image_peaks, sample
from .motion import Motion
from .signal import Signal

_PAIRS = 8
_LAG = 2  # Interpolation and video coding make the very next plane share some of the noise.
_SAME = 0.05  # Of a plane's finest detail. A smaller change from another plane is a repeat.
_COMPARED_PIXELS = 256  # Of each plane, to find the one that is most like it.
_COMPARED_PLANES = 256  # At a time, which bounds the memory.


def paired_planes(depth: int) -> tuple[slice, slice]:
    """A few planes of a stack, and a later one for each."""
    lag = min(_LAG, depth - 1)
    step = -(-(depth - lag) // _PAIRS)
    first = (depth - lag - 1) % step // 2
    return slice(first, depth - lag, step), slice(first + lag, depth, step)


def aligned(later: Tensor, planes: Tensor) -> Tensor:
    """`(B, C, D, H, W)` later planes, aligned with the earlier `planes`."""
    if min(planes.shape[-2:]) < 4:
        return later
    # Estimate motion at half size, so that it does not fit the noise to be measured.
    pairs = halve(torch.stack([planes, later], 3).detach().mean(1))
    pairs = pairs / image_peaks(pairs).clamp(min=1e-30)
    motions = (Motion.of(own.flatten(0, 1)) for own in pairs)
    moved = [motion.pull_back(own, 2) for motion, own in zip(motions, later, strict=True)]
    return torch.stack(moved)


def find_runs(signal: Signal) -> list[list[int]]:
    """For each plane of each stack, the number of its run: a plane and all its repeats.

    The repeats need not be next to each other, since a loop comes back to its planes.
    """
    images, sigma = signal.images, signal.sigma
    if sigma is not None and sigma.shape[2] > 1 and not read((sigma == sigma[:, :, :1]).all()):
        return [list(range(images.shape[2]))] * len(images)
    return [_runs_in(stack) for stack in images]


def has_repeats(runs: list[int]) -> bool:
    return max(runs) + 1 < len(runs)


def first_of_each_run(signal: Signal, runs: list[int]) -> Signal:
    planes = [runs.index(run) for run in range(max(runs) + 1)]
    images, sigma, observed = (
        one if one is None or one.shape[2] == 1 else one[:, :, planes]
        for one in (signal.images, signal.sigma, signal.observed)
    )
    place = signal.place.merged("plane", runs)
    return replace(signal, images=images, sigma=sigma, observed=observed, place=place)  # type: ignore[arg-type]


def _runs_in(stack: Tensor) -> list[int]:
    step = max(int(stack[:, 0].numel() ** 0.5) // 128, 1)
    some = stack.detach()[:, :, ::step]
    if some.shape[3] < 3 or some.shape[1] == 1:
        return list(range(some.shape[1]))
    # A low quantile, so that a still texture does not make fresh noise look like none.
    bends = some[:, 1:].diff(2, dim=3).abs().transpose(0, 1).flatten(1).sort().values
    limit = _SAME * bends[:, bends.shape[1] // 4]
    planes = torch.arange(1, some.shape[1], device=some.device)
    originals = planes
    for earlier in _nearest_earlier(some), planes - 1:
        change = (some[:, 1:] - some.index_select(1, earlier)).abs().mean((0, 2, 3))
        originals = originals.where(change > limit, earlier)
    runs, count = [0], 1
    for plane, original in enumerate(read(originals, some.shape[1]), 1):
        runs.append(runs[original] if original < plane else count)
        count += original >= plane
    return runs


def _nearest_earlier(stack: Tensor) -> Tensor:
    """For each plane but the first, the earlier one that is most like it, as in a loop."""
    pixels = sample(stack.transpose(0, 1)[None])[0]
    pixels = pixels[:, :: -(-pixels.shape[1] // _COMPARED_PIXELS) | 1]
    pixels = pixels / pixels.abs().amax().clamp(min=1e-30)
    numbers, nearest = torch.arange(len(pixels), device=pixels.device), []
    for own, some in zip(*(one.split(_COMPARED_PLANES) for one in (numbers, pixels)), strict=True):
        distances = torch.cdist(some, pixels, 1).masked_fill(numbers >= own[:, None], torch.inf)
        nearest.append(distances.argmin(1))
    return torch.cat(nearest)[1:]
