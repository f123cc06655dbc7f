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
from .._recording.place import NOWHERE
from ..ops._device import constant, read
from ..ops._local import blur, local_mean
from ..ops._statistics import Units, within_noise

_FRAMES_IN_A_MEAN = 24  # Or up to twice as many. Longer means would blur a drifting scene.
_SAMPLED_FRAMES = 8  # That the noise in single frames is measured on.
_PATTERN_MARGIN = 0.75  # On the variance in a mean, so that chance is not taken for a pattern.
# A factor on the level of correlated noise in a mean, which whitening would filter too hard.
_CORRELATED_FACTOR = 0.8
_ALL_NOISE = 4.0  # The fluctuation's noise ratio. It is past the last tier's limit.
_TINY = 1e-12


def repeated_power(given: Signal, result: Tensor) -> Tensor:
    """`(1, 1, 1, H, W)`: the power left in the mean of what was removed, where noise gives 1.

    It is the power of coarse detail, without the bias that clipping leaves. The finest detail
    tells how far noise averages out, so that a sensor's fixed pattern counts as noise.
    """
    means, frames, level_ratio = _removed(given, result)
    in_means, in_frames = (
        local_mean(_coarse_detail(one).square().mean((1, 2), keepdim=True), 4)
        for one in (means, frames)
    )
    return in_means / (level_ratio**2 * in_frames + _TINY)


def _coarse_detail(planes: Tensor) -> Tensor:
    """Without banding, which may well be the same in every frame."""
    for dim in 3, 4:
        planes = planes - planes.mean(dim, keepdim=True)
    return blur(planes, 3) - local_mean(planes, 3)


def _removed(given: Signal, result: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """What was removed from the means and from a few frames; and a mean's level over a frame's."""
    depth = result.shape[2]
    some = slice(None, None, -(-depth // _SAMPLED_FRAMES))
    frames = given.images[:, :, some] - result[:, :, some]
    scale = Units.of(given.images[:, :, some], given.dtype).scale
    means = _means(given.images) - _means(result)
    means, frames = ((one / scale).to(given.dtype) for one in (means, frames))
    # A difference along both axes multiplies the variance of white noise by 4.
    in_means, in_frames = (
        one.diff(dim=3).diff(dim=4).square().mean() / 4 for one in (means, frames)
    )
    # Fresh noise averages out. What the means hold beyond that is a sensor's fixed pattern.
    averaged = means.shape[2] / depth
    excess = (_PATTERN_MARGIN * in_means - averaged * in_frames).relu()
    pattern = excess / (frames.square().mean() + _TINY)
    return means, frames, (averaged + pattern).clamp(max=1).sqrt()


def denoise_in_two_parts(
    given: Signal, result: Tensor, denoise: Callable[[Signal], Tensor], strength: float = 1.0
) -> Tensor:
    """Denoise the means and the fluctuation apart, for one clip with a known `sigma` or `model`.

    `result` is a first estimate of the clip. `strength` multiplies the fluctuation's level.
    """
    given = replace(given, place=NOWHERE)
    depth, means = result.shape[2], _means(given.images)
    level_ratio = read(_removed(given, result)[2])
    change = _in_each_frame(denoise(_averaged(given, means, level_ratio)) - means, depth)
    fluctuation, unit = _fluctuation(given, given.images - _in_each_frame(means, depth), result)
    weaker = fluctuation.images / strength
    change = change + unit * strength * (denoise(fluctuation.with_images(weaker)) - weaker)
    return given.images + (change if given.sigma is None else within_noise(change, given.sigma))


def _averaged(given: Signal, means: Tensor, level_ratio: float) -> Signal:
    """The means as a signal, with the clip's noise scaled by `level_ratio`."""
    sigma, model, decisions = given.sigma, given.model, given.decisions
    if sigma is not None:
        sigma = level_ratio * (_means(sigma) if sigma.shape[2] > 1 else sigma)
    if model is not None:
        peak = model.spectrum[0].max() / max(model.spectrum[0].mean(), _TINY)
        factor = np.interp(peak, (1, 1.3), (1, _CORRELATED_FACTOR))
        model = replace(model, levels=factor * level_ratio * model.levels)
    if decisions is not None:
        origin = 0, *decisions.origin[1:]
        noise_ratio = level_ratio * decisions.noise_ratio
        decisions = decisions._replace(noise_ratio=noise_ratio, origin=origin)
    return replace(given, images=means, sigma=sigma, model=model, decisions=decisions)


def _fluctuation(given: Signal, values: Tensor, scene: Tensor) -> tuple[Signal, Tensor | float]:
    """The fluctuation as a signal, and the unit that it was divided by.

    A model's level follows the brightness, which `values` have lost, so `scene` supplies it.
    """
    decisions = given.decisions and given.decisions._replace(noise_ratio=_ALL_NOISE)
    if (model := given.model) is None:
        return replace(given, images=values, decisions=decisions), 1.0
    layout = find_layouts(given)[0]._replace(facts=Facts())  # The model's own channels and units.
    signal, undo = through(layout.stages, given.with_images(scene))
    unit = undo(level_at(signal.images, model._for(signal.images)))
    unit = unit.where(unit > 0, 1)
    model = _at_unit_level(model)
    return replace(given, images=values / unit, model=model, decisions=decisions), unit


def _at_unit_level(model: NoiseModel) -> NoiseModel:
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
