"""Planes at half and at double the size."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ._derivatives import Step, differentiated, recomputed
from ._statistics import Units


def extend(planes: Tensor, dim: int, before: int, after: int) -> Tensor:
    """Repeat the first and the last row or column."""
    first, last = planes.narrow(dim, 0, 1), planes.narrow(dim, -1, 1)
    return torch.cat([first] * before + [planes] + [last] * after, dim)


def halve(planes: Tensor) -> Tensor:
    """The mean of each 2×2 pixels. White noise stays white, at half its level."""
    for dim in (-2, -1):
        planes = extend(planes, dim, 0, 1) if planes.shape[dim] % 2 else planes
        first, second = planes.unflatten(dim, (-1, 2)).unbind(dim)
        planes = first.lerp(second, 0.5)
    return planes


def double(planes: Tensor, like: Tensor) -> Tensor:
    """Linear interpolation to the size of `like`, of which `planes` is the half."""
    height, width = like.shape[-2:]

    def evaluate(steps: Sequence[Step], planes: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
        if steps:
            return differentiated(_double_by_slices, steps)(planes, *others)
        flat = planes.reshape(1, -1, *planes.shape[-2:])
        doubled = F.interpolate(flat, scale_factor=2, mode="bilinear")
        return (doubled.view(*planes.shape[:-2], *doubled.shape[-2:]),)

    is_one_launch = not (planes.is_cpu or planes.is_complex()) and planes.numel()
    (doubled,) = recomputed(evaluate, planes) if is_one_launch else _double_by_slices(planes)
    return doubled[..., :height, :width]


def _double_by_slices(planes: Tensor) -> tuple[Tensor]:
    """Unlike torch's own, it rounds alike in any batch, and its derivatives repeat on a GPU."""
    for dim in (-1, -2):  # Columns are slow to interleave, so they go while the rows are few.
        length, wider = planes.shape[dim], extend(planes, dim, 1, 1)
        pair = [planes.lerp(wider.narrow(dim, start, length), 0.25) for start in (0, 2)]
        planes = torch.stack(pair, dim).flatten(dim - 1, dim)
    return (planes,)


def binomial(padded: Tensor) -> Tensor:
    """The 3×3 binomial blur of planes that have a margin of one pixel."""
    for dim in (-2, -2, -1, -1):
        length = padded.shape[dim] - 1
        padded = padded.narrow(dim, 0, length).lerp(padded.narrow(dim, 1, length), 0.5)
    return padded


def smooth_fill(sums: Tensor, weights: Tensor) -> Tensor:
    """Normalised convolution, `blur(sums) / blur(weights)`, widened wherever it finds nothing."""
    if sums.shape[-2:] == (1, 1):
        return sums / weights.clamp(min=1e-30)
    sums, weights = (16 * binomial(F.pad(planes, (1, 1, 1, 1))) for planes in (sums, weights))
    coarse = smooth_fill(halve(sums) / 4, halve(weights) / 4)
    return (sums + 0.25 * double(coarse, sums)) / (weights + 0.25)


def exclude(holes: Tensor, observed: Tensor | None) -> Tensor:
    """The pixels that are still observed. With `None`, all were."""
    return ~holes if observed is None else observed & ~holes


def blank_holes(images: Tensor, observed: Tensor) -> Tensor:
    """Holes may hold anything, so give them a value that changes no channel's range."""
    lowest = torch.where(observed, images.detach(), torch.inf).amin((2, 3, 4), keepdim=True)
    return torch.where(observed, images, lowest.nan_to_num(posinf=0))


def fill_holes(images: Tensor, observed: Tensor) -> Tensor:
    """`(B, C, D, H, W)` with smooth values where they were not `observed`, whatever was there."""
    images = blank_holes(images, observed)
    units, weights = Units.of(images, images.dtype), observed.to(images.dtype)
    return images.where(observed, units.undo(smooth_fill(units.apply(images) * weights, weights)))
