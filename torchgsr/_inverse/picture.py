"""Measurements that are themselves a picture of the scene, as a blurred or a reduced one is."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import has_values, read
from ..ops._local import repeated
from ..ops._pyramid import fill_holes
from .probing import is_local
from .problem import InverseProblem
from .terms.protocol import Linear

_LEAST_SIDE = 16  # Of a picture that has enough pixels for the checks.
_FLAT = 0.02  # How far the picture of a flat scene may depart from its level,
_LEAST_FLAT_SHARE = 0.6  # in this share of its pixels. Padding with zeros darkens the others.
_LEAST_GAIN = 1e-3  # Below it, the operator is a derivative.


class Picture(NamedTuple):
    y: Tensor  # (B, C, D, h, w)
    observed: Tensor  # False in the holes of a mask.
    gain: Tensor  # (B, C, 1, 1, 1): what the operator makes of a flat scene of 1.
    factor: int  # The scene's sides over the picture's.
    blur: Linear  # From the scene's planes to the picture's.

    def enlarged(self, planes: Tensor) -> Tensor:
        """To the scene's size, by repeating pixels, which suits masks too."""
        return repeated(planes, self.factor)

    def unrestored(self) -> Tensor:
        """The picture in the scene's units and size."""
        return interpolated(fill_holes(self.y, self.observed) / self.gain, self.factor)


def interpolated(planes: Tensor, factor: int) -> Tensor:
    """`(B, C, D, h, w)`, enlarged by bicubic interpolation."""
    if factor == 1:
        return planes
    larger = F.interpolate(planes.flatten(1, 2), scale_factor=factor, mode="bicubic")
    return larger.unflatten(1, planes.shape[1:3])


def as_picture(problem: InverseProblem) -> Picture | None:
    """`None`, unless the operator is linear and keeps a flat scene flat."""
    measured, like = problem.flattening.measured, problem.like
    if not (problem.linear and isinstance(measured, Tensor) and has_values(measured)):
        return None
    images = problem.flattening.images
    # Two channels of k-space would pass the test below: a flat scene gives a single value.
    may_be_k_space = problem.flattening.is_complex and not problem.operator._is_planewise
    if problem.operator._gives_pictures is False or measured.is_complex() or may_be_k_space:
        return None
    if measured.ndim != len(images.axes) or problem.flattening.rows != len(like):
        return None
    y = images.axes.spread(measured)
    factor, size = like.shape[-1] // y.shape[-1], y.shape[3:]
    if like.shape != (*y.shape[:3], *(factor * side for side in size)) or min(size) < _LEAST_SIDE:
        return None
    with torch.no_grad():
        flat = problem.flattening.as_planes(problem.forward(torch.ones_like(like)))
    gain = flat.amax((2, 3, 4), keepdim=True)
    observed = flat != 0
    flat_count = (flat >= (1 - _FLAT) * gain).sum((2, 3, 4))
    is_flat = flat_count >= _LEAST_FLAT_SHARE * observed.sum((2, 3, 4))
    is_picture = read(is_flat.all() & (gain > _LEAST_GAIN).all())
    if is_picture and not problem.operator._gives_pictures:  # It may be a cosine transform.
        is_picture = is_local(problem.forward, like, is_linear=True)
    flattening, linear = problem.flattening, problem.linear
    blur = Linear(
        lambda scene: flattening.as_planes(linear.forward(scene)),
        lambda planes: linear.adjoint(flattening.from_planes(planes)),
    )
    return Picture(y, observed, gain, factor, blur) if is_picture else None
