"""The one level that `restore` works with, from whatever it was given as `sigma`."""

from typing import Any

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.sigma import as_levels, check_channels
from .._inputs.values import check_level_range
from .._noise.levels import white_level
from .._noise.model import NoiseModel
from .._noise.views import into_view
from ..operators import Blur, RandomProjection
from ..ops._device import has_values, read
from ..ops._statistics import image_means, per_image
from .estimate import white_levels
from .inverse_problem import InverseProblem

_SMOOTH = 0.2  # The most that a picture of a flat scene changes from one pixel to the next.


def measurement_level(sigma: Any, problem: InverseProblem, operator: Any) -> Tensor:
    """`(B, 1, 1, 1, 1)`."""
    images = problem.data.projection
    if sigma is None or isinstance(sigma, NoiseModel):
        with torch_on_one_thread():
            return _from_model(sigma, problem) if sigma else _estimated(problem, operator)
    levels = as_levels(sigma, images)
    if levels.numel() not in (1, len(images)):
        raise ValueError(
            f"sigma has shape {tuple(levels.shape)}, but restore takes one sigma, or "
            f"({len(images)},) per image"
        )
    check_level_range(levels, *read(torch.stack(torch.aminmax(levels.detach()))))
    return per_image(levels.flatten().expand(len(images)))


def _as_planes(y: Tensor, count: int) -> Tensor:
    """Measurements of any shape as `(B, C, D, H, W)`."""
    channels = y.shape[1] if y.ndim > 3 and len(y) == count else 1
    y = torch.atleast_2d(y)
    planes = (
        y.reshape(count, channels, -1, *y.shape[-2:])
        if y.ndim > 2 or count == 1
        else y[:, None, None, None]
    )
    return torch.cat([planes.real, planes.imag], 1) if y.is_complex() else planes


def _from_model(model: NoiseModel, problem: InverseProblem) -> Tensor:
    if not isinstance(problem.measured, Tensor):
        raise ValueError(
            "a noise model describes one tensor of measurements; pass sigma as a number"
        )
    y = _as_planes(problem.measured, len(problem.scale))
    check_channels(model, y.shape[1])
    y = into_view("mosaic", y) if model.is_mosaic else y
    return image_means(white_level(y, model._profile(y)))


def _estimated(problem: InverseProblem, operator: Any) -> Tensor:
    y, count = problem.measured, len(problem.scale)
    if not (isinstance(operator, Blur) or _gives_pictures(operator, problem)):
        raise ValueError(
            f"the noise cannot be told from the signal in what {type(operator).__name__} measures, "
            "which is not a picture; pass sigma, or 0 for none"
        )
    y = _as_planes(y, count)
    return image_means(white_levels(y, None, problem.work_dtype))


def _gives_pictures(operator: Any, problem: InverseProblem) -> bool:
    y = problem.measured
    if isinstance(operator, RandomProjection) or not isinstance(y, Tensor) or y.is_complex():
        return False
    if y.ndim < 2 or min(y.shape[-2:]) < 8:
        return False
    flat = operator.A(problem.images.give_back(torch.ones_like(problem.images.pixels))).detach()
    roughness = flat.diff(dim=-1).square().mean() + flat.diff(dim=-2).square().mean()
    return not has_values(flat) or bool(roughness <= _SMOOTH**2 * flat.square().mean())
