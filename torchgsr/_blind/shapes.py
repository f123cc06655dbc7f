"""Square kernels that sum to 1: making, resizing, tidying and measuring them."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import exact_matmul, read
from ..ops._pyramid import binomial

_ISOTROPIC = 0.87  # A large disc's correlation with a Gaussian is just above this.
_THIN = 22.0  # The most area that simulated motion paths have, over their spread.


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


def pruned(kernel: Tensor, faint: float) -> Tensor:
    """Without its faint parts, and with the middle of the rest at the centre."""
    kernel = normalised(kernel)
    kernel = kernel * (density(kernel) > faint)
    # The root weighs a long, faint tail more than the centre of mass would.
    return normalised(_moved_to_centre(kernel, normalised(kernel.sqrt())))


def centred(kernel: Tensor) -> Tensor:
    """On its centre of mass, so that deblurring does not shift the picture. It has no margin."""
    kernel = with_radius(kernel, len(kernel))
    kernel = _moved_to_centre(kernel, kernel)
    return with_radius(kernel, reach(kernel))


def _moved_to_centre(kernel: Tensor, mass: Tensor) -> Tensor:
    down, across = map(round, read(_moments(mass)[0]))
    return F.pad(kernel, (-across, across, -down, down))


def _moments(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Its centre of mass, and its covariance."""
    places = offsets(len(kernel) // 2, kernel)
    points, weights = torch.cartesian_prod(places, places).view(-1, 2).mT, kernel.flatten()
    mean = (points * weights).sum(1)
    points = points - mean[:, None]
    return mean, (points * points[:, None] * weights).sum(2)


def reach(kernel: Tensor) -> int:
    """The radius that holds all of its weight."""
    places = offsets(len(kernel) // 2, kernel).abs()
    return int(read((places.maximum(places[:, None]) * (kernel > 0)).max()))


def area(kernel: Tensor) -> Tensor:
    return (density(kernel) > 0.1).sum()


def spare_area(kernel: Tensor) -> float:
    """The area beyond that of a thin motion path with the same spread."""
    return float(max(read(area(kernel)) - _THIN * spread(kernel), 0))


def extent(kernel: Tensor) -> list[int]:
    """How many columns and rows have any weight."""
    return read(torch.stack([kernel.any(0).sum(), kernel.any(1).sum()]))  # type: ignore[no-any-return]


def spread(kernel: Tensor) -> float:
    """The root mean square distance of its weight from its centre of mass."""
    return math.sqrt(read(_moments(kernel)[1].trace()))


def is_isotropic(kernel: Tensor) -> bool:
    """By its correlation with a Gaussian of the same spread, once both are smoothed."""
    places, (mean, covariance) = offsets(len(kernel) // 2, kernel), _moments(kernel)
    squares = (places - mean[0]).square()[:, None] + (places - mean[1]).square()
    gaussian = (-squares / (covariance.trace() + 1e-6)).exp()
    likeness = F.cosine_similarity(density(kernel).flatten(), density(gaussian).flatten(), 0)
    return bool(read(likeness) > _ISOTROPIC)
