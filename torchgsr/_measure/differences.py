"""Noise as the differences between planes show it, to test a measured model against.

The estimator has to guess how much of a picture is texture, and extrapolates to the lowest
frequencies. Differences need neither: what the planes share cancels in them at every frequency.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._noise.model import Array, NoiseModel
from .._noise.whitening import luma_and_chromas
from ..ops._device import constant, read
from ..ops._local import blocks_of, blur, local_mean
from ..ops._statistics import Units, median
from .analysis import Analysis
from .signal import Signal
from .triplets import triplets

SIDE = 16  # Of the blocks that a spectrum is measured in, as in a measured model.

_CELL = 4  # The side of the cells that a level is measured in.
_KNOTS = 6  # Of the curve of level against brightness.
_MOST_BLOCKS = 2048
_TOO_LOW = 1.2  # A model is too low if the differences' level is this many times its own,
_TOO_HIGH = 1.5  # and too high if it has this many times their power at the lowest frequencies.
_COARSEST = 16.0  # The most power that noise has there, over its mean. More is the scene's change.
_AT_EDGES = 1.4  # The variance on slopes over that beside them, from which the scene trembles.
_CAUTION = 0.8  # A factor on the level of correlated differences, as some may be real.
_POISSON_SLACK = 0.25  # Of the mean count: how far the moments may be from Poisson's.
_MOST_COUNTS = 1e6  # So that squares are finite in data that holds no counts.
_MILD = 3.0  # A spectrum's peak of up to this many times its mean is not whitened.
_WEAKEST_CHROMA = 0.01  # A floor on a component's power, so that whitening stays finite.


class Refit(NamedTuple):
    """A model that was fitted again, to the differences."""

    model: NoiseModel
    looks_like_noise: bool = True  # False if they are so coarse that they may be the scene's.


def fresh_variance(sample: Tensor) -> Tensor:
    """`(C, N, H, W)`, whose mean is the variance of what is new in each frame.

    Noise makes one step undo the last, and motion makes it go on, so motion only lowers this.
    """
    before, after = _steps(sample)
    return before * after


def with_higher_level(sample: Signal, model: NoiseModel) -> Refit | None:
    """For a fixed camera: the level that the frames' differences show, if `model` is far under."""
    if (planes := _laid_out(sample, model)) is None:
        return None
    units = Units.of(planes, sample.dtype, by_channel=True)
    y = units.apply(planes)
    scale, offset = np.array(read(torch.stack([units.scale, units.offset]).flatten(1)))[..., None]
    before, after = _steps(y)
    scene, variance = y[0].mean(1), (before * after).mean(1)
    brightness, quiet, levels = np.array(read(_level_curves(scene, variance)))
    brightness, quiet, levels = (brightness + offset) * scale, quiet * scale, levels * scale
    assumed = np.array([model.level(own)[n] for n, own in enumerate(brightness)])
    is_low = (quiet > _TOO_LOW * assumed).sum(1, keepdims=True) > _KNOTS / 2
    if not is_low.any() or _follows_the_edges(scene, variance):
        return None
    steps = before + after
    power = _spectrum(steps / (steps.square().mean((1, 2, 3), keepdim=True) + 1e-30).sqrt())
    coarseness = _coarse_power(power) / max(power[0].mean(), 1e-30)
    levels = np.where(is_low, np.interp(coarseness, (1, 2), (1, _CAUTION)) * levels, assumed)
    # Whitening it in full would take faint events with the noise, so only high peaks are whitened.
    power = np.maximum(power / _MILD, power.mean((1, 2), keepdims=True).clip(_WEAKEST_CHROMA))
    mean = _mean_power(power)
    model = replace(model, brightness=brightness, levels=levels * mean[:, 0] ** 0.5)
    model = replace(model, spectrum=power / mean, shading=None)
    return Refit(model, bool(coarseness < _COARSEST))


def as_sparse_counts(sample: Signal, model: NoiseModel) -> Refit | None:
    """For a fixed camera: Poisson noise, if most pixels hold no photon and `model` is far under.

    Most blocks are then empty, so medians show no noise. But counts can be recognised: they are
    independent, and their variance is their mean times the least step from black.
    """
    if (planes := _laid_out(sample, model)) is None or model.is_mosaic:
        return None
    black = planes.amin((2, 3, 4), keepdim=True)
    gain = (planes - black).where(planes > black, torch.inf).amin((2, 3, 4), keepdim=True)
    counts = ((planes - black) / gain).clamp(max=_MOST_COUNTS).to(sample.dtype)
    first, second, _ = triplets(counts)
    steps = second - first
    moments = counts[0] == 0, counts[0], steps.square() / 2, steps[..., 1:] * steps[..., :-1] / 2
    empty, mean, variance, shared = np.array(
        read(torch.stack([one.to(steps.dtype).mean((1, 2, 3)) for one in moments]))
    )
    slack = _POISSON_SLACK * mean
    if not ((empty > 0.5) & (abs(variance - mean) < slack) & (abs(shared) < slack)).all():
        return None
    gains, blacks = read(torch.stack([gain, black]).flatten(1))
    photons = NoiseModel.poisson_gaussian(gains, offset=blacks)
    found, assumed = (np.diag(one.level(blacks + gains * mean)) for one in (photons, model))
    return Refit(photons) if (found > _TOO_LOW * assumed).any() else None


def with_fewer_blotches(sample: Signal, model: NoiseModel) -> Refit | None:
    """For a volume: the spectrum of the slices' differences, if `model` is far over it.

    They also hold the scene's change, so they cannot show that a model is too low.
    """
    if (planes := _laid_out(sample, model)) is None or np.ptp(model.spectrum[0]) == 0:
        return None
    first, _, third = triplets(Units.of(planes, sample.dtype, by_channel=True).apply(planes))
    power = _spectrum(third - first)
    if not _coarse_power(model.spectrum) > _TOO_HIGH * _coarse_power(power) > 0:
        return None
    return Refit(replace(model, spectrum=power, leeway=0 * model.leeway))


def _laid_out(sample: Signal, model: NoiseModel) -> Tensor | None:
    """The channels that `model` describes, if they are large enough to measure."""
    analysis = Analysis.of(replace(sample, model=model))
    planes = analysis.laid_out(analysis.layouts[0]).images
    return planes if planes.shape[2] >= 3 and min(planes.shape[3:]) >= SIDE else None


def _steps(sample: Tensor) -> Tensor:
    """From each triplet's ends to its middle, less a fit of the frame's flicker and jitter."""
    first, second, third = triplets(sample)
    steps, scene = torch.stack([second - first, second - third]), (first + second + third) / 3
    for basis in scene - scene.mean((2, 3), keepdim=True), *torch.gradient(scene, dim=(2, 3)):
        size = basis.square().sum((2, 3), keepdim=True) + 1e-30
        steps = steps - basis * ((steps * basis).sum((3, 4), keepdim=True) / size)
    return steps - steps.mean((3, 4), keepdim=True)


def _level_curves(scene: Tensor, variance: Tensor) -> Tensor:
    """`(3, C, K)`, from dark cells to bright: brightness, lower quartile and median of level."""
    scene, variance = (F.avg_pool2d(one, _CELL).flatten(1) for one in (scene, variance))
    scene, order = scene.sort()
    levels, knots = variance.gather(1, order).relu().sqrt(), []
    for part in torch.stack([scene, levels]).tensor_split(_KNOTS, 2):
        brightness, own = part.sort().values
        middle = own.shape[1] // 2
        knots.append(torch.stack([brightness[:, middle], own[:, middle // 2], own[:, middle]]))
    return torch.stack(knots, 2)


def _follows_the_edges(scene: Tensor, variance: Tensor) -> bool:
    """A scene that trembles, as through hot air, changes most where it is steep. Noise does not."""
    slopes = torch.stack(torch.gradient(scene, dim=(1, 2))).square().sum(0)
    slopes = slopes + (4 * (scene - blur(scene))).square()  # The Laplacian, for ridges.
    is_steep, shares = slopes > local_mean(slopes, 1), variance / local_mean(variance.abs(), 1)
    steep, flat = (shares.where(one, torch.nan).nanmean() for one in (is_steep, ~is_steep))
    return bool(read(steep > _AT_EDGES * flat))


@constant
def _window() -> np.ndarray:
    return np.outer(*[np.hanning(SIDE + 2)[1:-1]] * 2)


def _spectrum(steps: Tensor) -> Array:
    """`(C, SIDE, SIDE)`, as in a model: the median block's power, which is 1 on average."""
    components = luma_and_chromas(steps[None]).of(steps[None])[0]
    blocks = blocks_of(components, SIDE, SIDE // 2).flatten(1, 2)
    blocks = blocks[:, :: -(-blocks.shape[1] // _MOST_BLOCKS)]
    power = torch.fft.fft2(blocks * _window(blocks)).abs().square()
    power = power / (power.amax() + 1e-30)
    found = np.array(read(median(power.movedim(1, 3)))) + 1e-30
    return found / _mean_power(found)


def _mean_power(spectrum: Array) -> Array:
    """Luma and chromas share one mean. Other channels have their own."""
    return np.asarray(spectrum.mean(None if len(spectrum) == 3 else (1, 2), keepdims=True))


def _coarse_power(spectrum: Array) -> float:
    """The first channel's mean power at the lowest frequencies."""
    return float(spectrum[0, :2, :2].mean())
