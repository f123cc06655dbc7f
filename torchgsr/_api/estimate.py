"""`torchgsr.estimate`."""

from typing import Any

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.dtypes import check_finite
from .._inputs.images import as_batch
from .._noise.estimator import estimate_noise
from ..ops._device import without_autocast
from .running import (
    FILL_HINT,
    eager,
)


def estimate_levels(pixels: Tensor) -> Tensor:
    """`(B, C, 1, 1)`."""
    levels = [estimate_noise(image) for image in pixels]
    return (torch.stack(levels) if levels else pixels[..., 0, 0])[..., None, None]


@eager
def estimate_sigma(image: Any, *, per_channel: bool = False) -> Any:
    """Estimate the noise's standard deviation, in the image's own units.

    Camera noise is correlated between neighbours, and needs stronger filtering than its standard
    deviation suggests. For such noise this returns the larger, white-noise level that removes it.
    Images under 8 pixels a side are too small to tell noise from detail, and give 0.

    Args:
        image: As for `denoise`.
        per_channel: Give each channel's level, which is what `denoise` uses when `sigma` is `None`.

    Returns:
        For a tensor, a tensor with one value an image: `(B,)`, or 0-d without a batch. For an array
            or a PIL image, a float. With `per_channel`, a `(B, C, 1, 1)` tensor.
    """
    with torch_on_one_thread():
        pixels = as_batch(image).pixels
        check_finite(pixels, hint=FILL_HINT)
        with without_autocast(pixels.device):
            levels = estimate_levels(pixels)
    if per_channel:
        return levels
    levels = levels.mean((1, 2, 3))
    if not isinstance(image, Tensor):
        return float(levels)
    return levels if image.ndim == 4 else levels[0]
