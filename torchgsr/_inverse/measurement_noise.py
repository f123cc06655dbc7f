"""The noise in `restore`'s measurements, from whatever it was given as `sigma`."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.sigma import as_levels, check_channels
from .._inputs.values import check_level_range
from .._noise.blocks import SIDE, quantiles
from .._noise.blurred import level_behind_blur, without_bright_points
from .._noise.counts import as_photons, photons_behind_blur
from .._noise.estimator import measure_noise
from .._noise.levels import level_at, white_level
from .._noise.model import NoiseModel
from .._noise.mosaic import join_sites, split_sites
from .._noise.noise import Noise
from .._noise.whitening import correlation_of
from ..ops._colour import block_dct_matrix
from ..ops._device import exact_matmul, has_values, moved, read
from ..ops._local import blur, finest_detail
from ..ops._patches import box_sum
from ..ops._pyramid import exclude, fill_holes
from ..ops._statistics import MEDIAN_SQUARE, image_means, image_peaks, per_image, root
from .physics_noise import ModelForEachImage
from .probing import is_local
from .problem import InverseProblem, MeasurementNoise
from .terms.algebra import probe

_SMOOTH = 0.2  # The most that a picture of a flat scene changes from one pixel to the next.
_UNEVEN = 1.3  # Levels that differ by less than this factor are not worth a slower data step.
_NEGLIGIBLE = 0.01  # Of y's standard deviation: a floor on the levels that the weights come from.
_WIDEST = 5.0  # No measurement counts more than this many times as much as a typical one.

_log = logging.getLogger("torchgsr.noise")


def with_noise(problem: InverseProblem, sigma: Any) -> InverseProblem:
    if problem.noise.is_map:  # That is taken first, since it may leave holes in a picture.
        return problem
    with torch_on_one_thread():
        if sigma is not None:
            return replace(problem, noise=_given_noise(sigma, problem))
        noise = problem.operator._measure_noise(problem)
    _log.debug("found %s", noise)
    return replace(problem, noise=noise)


def _given_noise(sigma: Any, problem: InverseProblem) -> MeasurementNoise:
    images = problem.flattening.images.pixels
    if isinstance(sigma, NoiseModel | ModelForEachImage):
        if not isinstance(problem.flattening.measured, Tensor):
            raise ValueError(
                "a noise model describes one tensor of measurements; pass sigma as a number"
            )
        y, _ = _as_picture(problem.flattening.measured, problem)
        if isinstance(sigma, ModelForEachImage):
            return _with_weights(sigma.noise_for(y), y, problem)
        check_channels(sigma, y.shape[1])
        y = split_sites(y) if sigma.is_mosaic else y
        return _with_weights(sigma._for(y), y, problem, sigma.is_mosaic)
    levels = as_levels(sigma, images)
    check_level_range(levels, *read(torch.stack(torch.aminmax(levels.detach()))))
    return MeasurementNoise(per_image(levels.flatten().expand(len(images))))


def _as_planes(y: Tensor, problem: InverseProblem) -> Tensor:
    """Measurements of any shape as `(B, C, D, H, W)`."""
    images = problem.flattening.images
    count, y = len(images.pixels), torch.atleast_2d(y)
    y = y.transpose(1, 2) if images.content == "video" and y.ndim == 5 else y
    channels = y.shape[1] if y.ndim > 3 and len(y) == count else 1
    if y.ndim == 3 and len(y) == images.pixels.shape[1] == 3 and count == 1:
        channels = 3
    is_flat = y.ndim == 2 and count > 1
    planes = y[:, None, None, None] if is_flat else y.reshape(count, channels, -1, *y.shape[-2:])
    return torch.cat([planes.real, planes.imag], 1) if y.is_complex() else planes


def _as_picture(measured: Tensor, problem: InverseProblem) -> tuple[Tensor, Tensor | None]:
    """The measurements with guesses in any holes, and where they were observed."""
    y, mask = _as_planes(measured, problem), problem.operator._last_mask
    weights = problem.noise.weights
    if weights is not None and not measured.is_complex() and read((weights == 0).any()):
        is_alive = problem.flattening.unflat(weights) > 0
        mask = is_alive if mask is None else is_alive & moved(mask, y)
    if mask is None or measured.is_complex():
        return y, None
    observed = _as_planes(moved(mask, y).expand_as(measured), problem)
    return fill_holes(y, observed), observed


def _with_weights(
    noise: Noise, y: Tensor, problem: InverseProblem, is_mosaic: bool = False
) -> MeasurementNoise:
    """Each measurement's level is that at the brightness round it, since its own value is noisy."""
    sigma, measured = image_means(white_level(y, noise)), problem.flattening.measured
    if measured.is_complex() or problem.flattening.rows != len(y) or not has_values(y):
        return MeasurementNoise(sigma)
    levels = level_at(blur(y), noise)
    if is_mosaic:
        levels = join_sites(levels)[..., : measured.shape[-2], : measured.shape[-1]]
    if problem.flattening.images.content == "video" and measured.ndim == 5:
        levels = levels.transpose(1, 2)
    unseen = _NEGLIGIBLE * y.detach().flatten(1).std(1, correction=0)
    levels = levels.maximum(per_image(unseen))
    typical = image_means(levels).view(-1, 1)
    weights = (typical + 1e-30) / (levels.flatten(1).maximum(typical / _WIDEST) + 1e-30)
    if not read((weights.amax(1) > _UNEVEN * weights.amin(1)).any()):
        # Weights are not needed. But the dim parts of a diffraction pattern, which that floor on
        # the levels hides, carry much of the image, so a nonlinear problem keeps its photon model.
        return MeasurementNoise(sigma, None, None if problem.linear else as_photons(y, noise))
    return MeasurementNoise(sigma, weights, as_photons(y, noise))


def noise_in_picture(problem: InverseProblem) -> MeasurementNoise:
    """The noise in `y`, taken as an image. An unknown operator is probed first."""
    y, images = problem.flattening.measured, problem.flattening.images

    def measure(scene: Tensor) -> Tensor:
        return _as_picture(problem.flattening.unflat(problem.forward(scene)), problem)[0]

    may_be = isinstance(y, Tensor) and y.ndim > 1 and (images.is_complex or not y.is_complex())
    flat = measure(torch.ones_like(images.pixels)) if may_be else None
    if flat is None or not (problem.operator._gives_pictures or _is_picture(flat, problem)):
        raise ValueError(
            f"the noise cannot be told from the signal in what {problem.operator._shown_as} "
            "measures, which is not a picture; pass sigma, as a number or in the shape of y, or 0 "
            "for none. For k-space, it is the spread of the real part far from the centre; for a "
            "sinogram -log(counts / incident), 1 / sqrt(counts); for counts themselves, "
            "NoiseModel.poisson_gaussian(1)"
        )
    y, observed = _as_picture(y, problem)
    usable = exclude(problem.unmeasured.added, observed) if problem.unmeasured else observed
    noise = measure_noise(y, images.work_dtype, usable, errs_high=True)
    found = _with_weights(noise, y, problem)
    if problem.linear is None or observed is not None:  # Holes spoil the spectra below.
        return found
    response = measure((probe(images.pixels) - 0.5) * 12**0.5)
    response = response / (image_means(flat.square()).sqrt() + 1e-30)
    if problem.flattening.rows == len(y) and (counted := photons_behind_blur(y, response)):
        photons, level = counted
        # Noise that is correlated or compressed has next to nothing at the finest frequencies.
        coarser = level_behind_blur(without_bright_points(y), response, level, 1)
        if read((coarser < _UNEVEN**2 * level).all()):
            return MeasurementNoise(level, found.weights, photons)
    if found.photons is not None:
        return found
    # Downsampling averages the probe's pixels, which lowers its noise but hides no detail.
    reduction = max(math.prod(images.pixels.shape[-2:]) / math.prod(y.shape[-2:]), 1)
    correlation = per_image(correlation_of(noise.spectrum)[:, 0])
    sigma = level_behind_blur(y, response * reduction**0.5, found.sigma, correlation)
    return found._replace(sigma=sigma)


def level_of_unclipped(y: Tensor, unclipped: Tensor, inside: Tensor) -> Tensor:
    """σ from the finest detail if most of the picture is clipped, so that blocks miss it, or 0."""
    finest = finest_detail(y).abs().flatten(1)
    is_whole = (box_sum(unclipped.to(y), 3, 3) == 9).flatten(1)
    level = quantiles(finest, is_whole + 1e-9, 0.5)[:, 0] / MEDIAN_SQUARE**0.5
    is_mostly_clipped = 2 * unclipped.flatten(1).sum(1) < inside.flatten(1).sum(1)
    return per_image(level.where(is_mostly_clipped, 0))


def _is_picture(flat: Tensor, problem: InverseProblem) -> bool:
    """A sinogram of a flat scene is smooth too, but its rays are not local."""
    return _is_smooth(flat) and is_local(problem.forward, problem.like, problem.linear is not None)


def _is_smooth(flat: Tensor) -> bool:
    if min(flat.shape[-2:]) < SIDE:
        return False
    roughness = flat.diff(dim=-1).square().mean() + flat.diff(dim=-2).square().mean()
    return not has_values(flat) or bool(roughness <= _SMOOTH**2 * flat.square().mean())


def noise_in_projections(problem: InverseProblem, columns: Tensor) -> MeasurementNoise:
    """σ from the residual of a low-frequency DCT fit, in the smoothest blocks."""
    y = _as_planes(problem.flattening.measured, problem)
    side, count = math.isqrt(len(columns)), columns.shape[1]
    if count < 4:
        raise ValueError(f"{count} measurements a block are too few to show the noise; pass sigma")
    order = np.argsort(np.hypot(*np.indices((side, side))).ravel(), kind="stable")[: count // 2]
    smooth = torch.from_numpy(block_dct_matrix(side)[order]) @ columns.cpu()
    rest = moved(torch.linalg.svd(smooth).Vh[count // 2 :].mT, y)
    unit = (image_peaks(y) / 2**32).clamp(min=1)  # So that the squares are finite.
    power = exact_matmul((y / unit).reshape(len(y), -1, count), rest).square().mean(2)
    return MeasurementNoise(unit * per_image(root(quantiles(power, torch.ones_like(power), 0.1))))
