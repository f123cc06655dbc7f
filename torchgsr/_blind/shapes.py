"""Square kernels that sum to 1: making, resizing, tidying and measuring them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import exact_matmul, read
from ..ops._pyramid import binomial


def offsets(radius: int, like: Tensor) -> Tensor:
    return torch.arange(-radius, radius + 1, dtype=like.dtype, device=like.device)


def point(like: Tensor) -> Tensor:
    """No blur."""
    return like.new_ones(1, 1)


def disc(radius: float, like: Tensor) -> Tensor:
    """Defocus."""
    places = offsets(math.ceil(radius), like)
    return normalised((radius + 0.5 - places.hypot(places[:, None])).clamp(0, 1))


def normalised(kernel: Tensor) -> Tensor:
    """A kernel with no weight becomes a point."""
    kernel = kernel.clone()
    kernel[len(kernel) // 2, len(kernel) // 2] += 1e-20
    return kernel / kernel.sum()


def with_radius(kernel: Tensor, radius: int) -> Tensor:
    return F.pad(kernel, (radius - len(kernel) // 2,) * 4)


def enlarged(kernel: Tensor, factor: float, radius: int) -> Tensor:
    distances = offsets(radius, kernel)[:, None] / factor - offsets(len(kernel) // 2, kernel)
    linear = (1 - distances.abs()).clamp(min=0)
    return normalised(exact_matmul(exact_matmul(linear, kernel), linear.mT))


def density(kernel: Tensor) -> Tensor:
    """The weight round each pixel, over that round a typical one."""
    local = binomial(F.pad(kernel, (1, 1, 1, 1)))
    return local / (local * kernel).sum()


def tidied(kernel: Tensor, faint: float) -> Tensor:
    """Without its faint parts, and with the middle of the rest at the centre."""
    kernel = normalised(kernel)
    kernel = normalised(kernel * (density(kernel) > faint))
    places = offsets(len(kernel) // 2, kernel)
    # The root gives a long, faint tail more say than the centre of mass would.
    mass = normalised(kernel.sqrt())
    down, across = map(round, read(torch.stack([mass.sum(1), mass.sum(0)]).mul(places).sum(1)))
    return normalised(F.pad(kernel, (-across, across, -down, down)))


def reach(kernel: Tensor) -> int:
    """The radius that holds all of its weight."""
    places = offsets(len(kernel) // 2, kernel).abs()
    return int(read((places.maximum(places[:, None]) * (kernel > 0)).max()))


def spread(kernel: Tensor) -> float:
    """The root mean square distance of its weight from its centre of mass."""
    places, margins = offsets(len(kernel) // 2, kernel), torch.stack([kernel.sum(0), kernel.sum(1)])
    variances = (margins * places.square()).sum(1) - (margins * places).sum(1).square()
    return math.sqrt(max(read(variances.sum()), 0))
