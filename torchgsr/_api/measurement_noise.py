"""The one level that `restore` works with, from whatever it was given as `sigma`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.sigma import as_levels, check_channels
from .._inputs.values import check_level_range
from .._noise.blocks import SIDE, quantiles
from .._noise.blurred import level_behind_blur
from .._noise.levels import white_level
from .._noise.model import NoiseModel
from .._noise.views import into_view
from .._solvers.data_step import probe
from ..operators import Blur, RandomProjection
from ..ops._colour import dct_matrix
from ..ops._device import exact_matmul, has_values, moved, read
from ..ops._statistics import image_means, per_image, root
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
    y, count, like = problem.measured, len(problem.scale), problem.images.pixels
    if isinstance(operator, RandomProjection):
        return _unexplained(operator, _as_planes(y, count))

    def measure(images: Tensor) -> Tensor:
        return _as_planes(operator.A(problem.images.give_back(images)), count)

    is_picture = (
        isinstance(y, Tensor)
        and y.ndim > 1
        and not (y.is_complex() and not problem.images.is_complex)
    )
    flat = measure(torch.ones_like(like)) if is_picture else None
    if flat is None or not (isinstance(operator, Blur) or _is_smooth(flat)):
        raise ValueError(
            f"the noise cannot be told from the signal in what {type(operator).__name__} measures, "
            "which is not a picture; pass sigma, or 0 for none"
        )
    y, gain = _as_planes(y, count), image_means(flat.square()).sqrt() + 1e-30
    response = measure((probe(like) - 0.5) * 12**0.5) / gain
    return level_behind_blur(y, response, image_means(white_levels(y, None, problem.work_dtype)))


def _is_smooth(flat: Tensor) -> bool:
    if min(flat.shape[-2:]) < SIDE:
        return False
    roughness = flat.diff(dim=-1).square().mean() + flat.diff(dim=-2).square().mean()
    return not has_values(flat) or bool(roughness <= _SMOOTH**2 * flat.square().mean())


def _unexplained(operator: RandomProjection, y: Tensor) -> Tensor:
    """What a smooth scene cannot explain of the calmest blocks' measurements."""
    side, count = operator._block_size, operator._columns.shape[1]
    if count < 4:
        raise ValueError(f"{count} measurements a block are too few to show the noise; pass sigma")
    order = np.argsort(np.hypot(*np.indices((side, side))).ravel(), kind="stable")[: count // 2]
    smooth = (
        torch.from_numpy(np.kron(dct_matrix(side), dct_matrix(side))[order])
        @ operator._columns.cpu()
    )
    rest = moved(torch.linalg.svd(smooth).Vh[count // 2 :].mT, y)
    power = exact_matmul(y.reshape(len(y), -1, count), rest).square().mean(2)
    return per_image(root(quantiles(power, torch.ones_like(power), 0.1)))
