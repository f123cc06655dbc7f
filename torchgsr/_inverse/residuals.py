"""What a result leaves unexplained in the measurements, and measures of that."""

from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from .._noise.blocks import quantiles
from ..ops._local import repeated
from ..ops._patches import box_sum
from ..ops._statistics import (
    MEDIAN_SQUARE,
    image_peaks,
    median,
    per_image,
    root,
    sample,
)
from .problem import InverseProblem
from .stages import extend_scene

_ROUNDING = 1e-5  # Of y's peak. It is all the error that a flat picture has.
_NOT_A_NUMBER = 1e6  # The residual of a result that is NaN, which has to fail.
_LEAST_LEVEL = 0.02  # Of y's standard deviation. The solver does not fit y more closely than this.
_LEAK = 1e-3  # The share of a measurement that may come from what the result leaves out.
_FLAT, _STEEP = 0.4, 0.8  # Quantiles of a picture's slopes: flat below one, steep above the other.
_LEAST_MEDIAN = 0.35  # In levels: a floor, since a flat background with no noise has no residual.


@dataclass(frozen=True)
class Evidence:
    """What the checks of a restoration look at."""

    problem: InverseProblem
    result: Tensor
    least_level: float = _LEAST_LEVEL

    @cached_property
    @torch.no_grad()
    def predicted(self) -> Tensor:
        return self.problem.forward(self.result.detach())

    @cached_property
    @torch.no_grad()
    def levels(self) -> Tensor:
        """`(B, M)` or `(B, 1)`: the size that each residual may have."""
        y, noise = self.problem.y.detach(), self.problem.noise
        level = noise.sigma.view(-1, 1)
        if noise.photons is not None:
            gain, black = noise.photons.gain.view(-1, 1), noise.photons.black.view(-1, 1)
            level = gain * root((self.predicted - black) / gain + 1)
        elif noise.weights is not None:
            # A measured level is too unsure to hold a residual to less than the typical one.
            weights = noise.weights if noise.is_map else noise.weights.clamp(max=1)
            level = level / weights.where(weights > 0, 1)
        least = self.least_level * deviations(y) + _ROUNDING * y.abs().amax(1, keepdim=True)
        return level.fmax(least).clamp(min=torch.finfo(y.dtype).tiny)

    @cached_property
    @torch.no_grad()
    def residuals(self) -> tuple[Tensor, Tensor]:
        """`(B, M)`: `y - A(x)` over each measurement's level, and whether it can be predicted."""
        is_counted, weights = _is_predictable(self.problem), self.problem.noise.weights
        is_counted = is_counted if weights is None else is_counted & (weights > 0)
        whitened = (self.problem.y.detach() - self.predicted) / self.levels
        return whitened.where(is_counted, 0).nan_to_num(_NOT_A_NUMBER), is_counted


def deviations(y: Tensor) -> Tensor:
    """`(B, 1)`: each row's standard deviation, even if its square would overflow."""
    peaks = y.abs().amax(1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    return peaks * (y / peaks).std(1, correction=0, keepdim=True)


def misfit(evidence: Evidence) -> Tensor:
    """The root mean square of the residuals that can be predicted."""
    residuals, is_counted = evidence.residuals
    return per_image(residuals.square().sum(1) / is_counted.sum(1).clamp(min=1)).sqrt()


def outlier_sizes(evidence: Evidence) -> Tensor:
    """`(B, M)`: the residuals over their level, or over the typical residual if that is larger."""
    sizes = evidence.residuals[0].abs()
    typical = median(sample(sizes[:, None])) / MEDIAN_SQUARE**0.5
    return sizes / typical.clamp(min=1)


def edge_misfit(evidence: Evidence) -> Tensor:
    """For a picture: the residuals where it is steep, over those where it is flat."""
    as_planes = evidence.problem.flattening.as_planes
    residuals, is_counted = map(as_planes, evidence.residuals)
    predicted = as_planes(evidence.predicted)
    predicted = predicted / image_peaks(predicted).clamp(min=torch.finfo(predicted.dtype).tiny)
    steps = predicted.diff(dim=-1)[..., 1:, :].hypot(predicted.diff(dim=-2)[..., 1:])
    slopes = box_sum(F.pad(steps, (2, 2, 2, 2)), 4, 4)
    ordered = sample(slopes).sort().values
    flat, steep = (per_image(ordered[..., int(q * ordered.shape[2])]) for q in (_FLAT, _STEEP))
    at_edges, elsewhere = (
        _median_size(residuals, is_counted & part) for part in (slopes > steep, slopes <= flat)
    )
    # A dark ground has less noise than the least level, while photons at edges have all of theirs.
    has_photons = evidence.problem.noise.photons is not None
    return at_edges / elsewhere.clamp(min=MEDIAN_SQUARE**0.5 if has_photons else _LEAST_MEDIAN)


def _median_size(values: Tensor, is_counted: Tensor) -> Tensor:
    """A median, so that a caption or a few hot pixels do not move it."""
    sizes, weights = sample(values).abs().flatten(1), sample(is_counted).flatten(1) + 1e-9
    return per_image(quantiles(sizes, weights.to(sizes), 0.5))


def _is_predictable(problem: InverseProblem) -> Tensor:
    """False where y depends on what the result lacks: beyond the frame, or behind added pixels."""
    if problem.linear is None:
        return torch.ones_like(problem.y, dtype=torch.bool)
    unknown, flattening = torch.zeros_like(problem.like), problem.flattening
    is_measured = torch.ones_like(problem.y, dtype=torch.bool)
    if problem.unmeasured is not None:
        is_measured = ~flattening.from_planes(problem.unmeasured.pixels)
        factor = unknown.shape[-1] // problem.unmeasured.added.shape[-1]
        unknown = repeated(problem.unmeasured.added, factor).to(unknown)
    elif problem.operator._edge_blur is None:
        return is_measured
    if problem.operator._edge_blur is not None:
        problem, crop = extend_scene(problem)
        crop(scene := torch.ones_like(problem.like)).copy_(unknown)
        unknown = scene
    assert problem.linear is not None
    leak, flat = (problem.linear.forward(x).abs() for x in (unknown, torch.ones_like(unknown)))
    return is_measured & (leak < _LEAK * flat)
