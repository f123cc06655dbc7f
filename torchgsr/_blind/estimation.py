"""Estimating a blur, from top to bottom: take the luma, search, and check what was found."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.checks import judge
from .._core.context import Context
from .._measure.signal import Signal
from .._recording.recorder import record_finding, timed
from ..ops._device import has_values, read
from . import shapes
from .checks import CHECKS, Trial
from .pyramid import Pyramid
from .search import block_side, search, spectra_for
from .spectra import Spectra

_LEAST_SIDE = 64
_SIGMA_FACTOR = 0.8  # On the unexplained level, which is up to a third too high in simulations.
_CHECKED_BLOCKS = 12  # Along each axis.


def check_size_for_search(size: Sequence[int]) -> None:
    if min(size) < _LEAST_SIDE:
        raise ValueError(
            f"a blur cannot be estimated in {size[0]}×{size[1]} pixels; pass at least "
            f"{_LEAST_SIDE} a side, or the blur's kernel"
        )


class Estimate(NamedTuple):
    kernel: Tensor  # A single pixel means no blur, and comes with a warning.
    least_sigma: float = 0.0  # What the kernel cannot explain has to be filtered as noise.


@timed("finding the blur", lists_inner_steps=False)
def estimate_kernel(image: Signal, context: Context) -> Estimate:
    """For a batch of one."""
    none = Estimate(shapes.point(image.images.new_empty(0, dtype=torch.float32)))
    if not has_values(image.images):
        return none
    with torch.no_grad(), torch_on_one_thread():
        colours, observed = _colours(image)
        pyramid = Pyramid.of(colours, observed, context)
        kernel, scale, crop = search(pyramid.at, min(pyramid.whole.pixels.shape))
        whole = pyramid.whole.reduced(scale)
        spectra = Spectra.of(whole, block_side(len(kernel)), _CHECKED_BLOCKS)
        trial = Trial(kernel, spectra, whole.sigma, whole.pixels.numel())
        if not all(judge(check, trial, context) for check in CHECKS):
            return none
        level = read(spectra_for(crop, len(kernel)).unexplained(kernel)) * crop.unit / scale
        if scale < 1:
            kernel = shapes.enlarged(kernel, 1 / scale, math.ceil((len(kernel) // 2 + 1) / scale))
        kernel = shapes.centred(kernel)
    record_finding("kernel", "found a blur of {}×{} pixels".format(*shapes.extent(kernel)))
    # Luma is the channels' mean, which has less of their noise.
    return Estimate(kernel, _SIGMA_FACTOR * level * colours.shape[1] ** 0.5)


def _colours(image: Signal) -> tuple[Tensor, Tensor | None]:
    count = image.images.shape[1] - any(image.has_alpha)
    colours, observed = image.filled().images[:, :count], image.observed
    if image.is_complex:
        colours = torch.hypot(*colours.chunk(2, 1))
    return colours, None if observed is None else observed[:, :count]
