"""Estimating a blur, from top to bottom: take the luma, search, and check what was found."""

import logging
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.checks import judge
from .._core.context import Context
from .._measure.signal import Signal
from ..ops._device import has_values
from . import shapes
from .checks import CHECKS, Trial
from .search import block_side, search
from .spectra import Spectra
from .windows import Windows

_LEAST_SIDE = 64
_CHECKED_BLOCKS = 12  # Along each axis.

_log = logging.getLogger("torchgsr.kernel")


def check_size_for_search(size: Sequence[int]) -> None:
    if min(size) < _LEAST_SIDE:
        raise ValueError(
            f"a blur cannot be estimated in {size[0]}×{size[1]} pixels; pass at least "
            f"{_LEAST_SIDE} a side, or the blur's kernel"
        )


def estimate_kernel(image: Signal, context: Context) -> Tensor:
    """For a batch of one. A single pixel means no blur, and comes with a warning."""
    none = shapes.point(image.images.new_empty(0, dtype=torch.float32))
    if not has_values(none):
        return none
    with torch.no_grad(), torch_on_one_thread():
        windows = Windows.of(*_colours(image), context)
        kernel, scale, _ = search(windows.at, min(windows.whole.pixels.shape))
        whole = windows.whole.reduced(scale)
        spectra = Spectra.of(whole, block_side(len(kernel)), _CHECKED_BLOCKS)
        trial = Trial(kernel, spectra, whole.sigma)
        if not all(judge(check, trial, context) for check in CHECKS):
            return none
        if scale < 1:
            kernel = shapes.enlarged(kernel, 1 / scale, math.ceil((len(kernel) // 2 + 1) / scale))
        kernel = shapes.centred(kernel)
    _log.debug("found a blur of %d×%d pixels", *shapes.extent(kernel))
    return kernel


def _colours(image: Signal) -> tuple[Tensor, Tensor | None]:
    count = image.images.shape[1] - any(image.has_alpha)
    colours, observed = image.filled().images[:, :count], image.observed
    if image.is_complex:
        colours = torch.hypot(*colours.chunk(2, 1))
    return colours, None if observed is None else observed[:, :count]
