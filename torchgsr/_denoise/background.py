"""What stays the same over many frames, which a group of a few dozen patches cannot see.

The mean of n frames has 1/n of their noise's variance. So a clip from a fixed camera can be split
into such means and what fluctuates about them, and each part be filtered at its own level.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.plan import through
from .._measure.facts import Facts
from .._measure.layout import find_layouts
from .._measure.signal import Signal
from .._noise.levels import level_at
from .._noise.model import NoiseModel
from ..ops._device import constant, read
from ..ops._local import blur, local_mean
from ..ops._statistics import Units, within_noise

_FRAMES_IN_A_MEAN = 24  # Or up to twice as many. Longer means would blur a drifting scene.
_SAMPLED_FRAMES = 8
_CHANCE = 0.75  # A margin on the noise that is measured in a mean.
_GENTLY = 0.8  # On the level of correlated noise in a mean, which whitening filters too hard.
_ALL_NOISE = 4.0  # A noise ratio past the last tier's limit.
_TINY = 1e-12


def repeated_power(given: Signal, result: Tensor) -> Tensor:
    """`(1, 1, 1, H, W)`: the power in the mean of what was removed, over that of noise's mean.

    The finest detail tells how far noise averages out, so that a sensor's fixed pattern counts as
    noise. The power is that of coarser detail, without the bias that clipping leaves.
    """
    means, frames, share = _removed(given, result)
    in_means, in_frames = (
        local_mean(_coarse_detail(one).square().mean((1, 2), keepdim=True), 4)
        for one in (means, frames)
    )
    return in_means / (share**2 * in_frames + _TINY)


def _coarse_detail(planes: Tensor) -> Tensor:
    """Without banding, which may well be the same in every frame."""
    for dim in 3, 4:
        planes = planes - planes.mean(dim, keepdim=True)
    return blur(planes, 3) - local_mean(planes, 3)


def _removed(given: Signal, result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """In means and in some frames; and a mean's level over a frame's."""
    depth = result.shape[2]
    some = slice(None, None, -(-depth // _SAMPLED_FRAMES))
    frames = given.images[:, :, some] - result[:, :, some]
    scale = Units.of(given.images[:, :, some], given.dtype).scale
    means = _means(given.images) - _means(result)
    means, frames = ((one / scale).to(given.dtype) for one in (means, frames))
    in_means, in_frames = (
        one.diff(dim=3).diff(dim=4).square().mean() / 4 for one in (means, frames)
    )
    # A white pattern adds 4 times its variance to the finest detail.
    averaged = means.shape[2] / depth
    pattern = (_CHANCE * in_means - averaged * in_frames).relu() / (frames.square().mean() + _TINY)
    return means, frames, (averaged + pattern).clamp(max=1).sqrt()


def in_two_parts(given: Signal, result: Tensor, denoise: Callable[[Signal], Tensor]) -> Tensor:
    """For one clip whose `sigma` or `model` is known. `result` is a first estimate of it."""
    depth, means = result.shape[2], _means(given.images)
    share = read(_removed(given, result)[2])
    change = _in_each_frame(denoise(_averaged(given, means, share)) - means, depth)
    fluctuation, unit = _fluctuation(given, given.images - _in_each_frame(means, depth), result)
    change = change + unit * (denoise(fluctuation) - fluctuation.images)
    return given.images + (change if given.sigma is None else within_noise(change, given.sigma))


def _averaged(given: Signal, means: Tensor, share: float) -> Signal:
    sigma, model, decisions = given.sigma, given.model, given.decisions
    if sigma is not None:
        sigma = share * (_means(sigma) if sigma.shape[2] > 1 else sigma)
    if model is not None:
        peak = model.spectrum[0].max() / max(model.spectrum[0].mean(), _TINY)
        gently = np.interp(peak, (1, 1.3), (1, _GENTLY))
        model = replace(model, levels=gently * share * model.levels)
    if decisions is not None:
        origin = 0, *decisions.origin[1:]
        decisions = decisions._replace(noise_ratio=share * decisions.noise_ratio, origin=origin)
    return replace(given, images=means, sigma=sigma, model=model, decisions=decisions)


def _fluctuation(given: Signal, values: Tensor, scene: Tensor) -> tuple[Signal, Tensor | float]:
    """And its unit. A model's level follows the brightness, which these values no longer hold."""
    decisions = given.decisions and given.decisions._replace(noise_ratio=_ALL_NOISE)
    if (model := given.model) is None:
        return replace(given, images=values, decisions=decisions), 1.0
    layout = find_layouts(given)[0]._replace(facts=Facts())  # The model's own channels and units.
    signal, undo = through(layout.stages, given.with_images(scene))
    unit = undo(level_at(signal.images, model._for(signal.images)))
    unit = unit.where(unit > 0, 1)
    return replace(given, images=values / unit, model=_even(model), decisions=decisions), unit


def _even(model: NoiseModel) -> NoiseModel:
    """The same noise in units of its level, and unclipped."""
    ones, typical = np.ones((len(model.levels), 2)), model.levels.mean(1, keepdims=True)
    banding = model.banding / np.where(typical > 0, typical, np.inf)
    model = replace(model, brightness=ones.cumsum(1), levels=ones * (typical > 0))
    return replace(model, limits=0 * ones, spill=0 * ones, banding=banding, shading=None)


def _means(frames: Tensor) -> Tensor:
    depth = frames.shape[2]
    count = max(depth // _FRAMES_IN_A_MEAN, 1)
    parts = frames.tensor_split([depth * n // count for n in range(1, count)], 2)
    return torch.stack([(one / one.shape[2]).sum(2) for one in parts], 2)


def _in_each_frame(means: Tensor, depth: int) -> Tensor:
    """By linear interpolation in time."""
    if (count := means.shape[2]) == 1:
        return means
    lower, upper = (means.index_select(2, one) for one in _neighbours(means, count, depth))
    return lower.lerp(upper, _fractions(means, count, depth)[:, None, None])


def _places(count: int, depth: int) -> np.ndarray:
    """Where each frame lies among the means."""
    return np.clip((np.arange(depth) + 0.5) * count / depth - 0.5, 0, count - 1)


_neighbours = constant(
    lambda *sizes: np.stack([np.floor(_places(*sizes)), np.ceil(_places(*sizes))]).astype(int)
)
_fractions = constant(lambda *sizes: _places(*sizes) % 1)
