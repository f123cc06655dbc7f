"""`torchgsr.inpaint`."""

from typing import Any

from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.dtypes import check_finite
from .._inputs.images import as_batch
from .._inputs.masks import as_mask
from .._inputs.sigma import as_sigma, warn_about_units
from .._settings import Settings, as_settings
from .._solvers.inpainting import inpaint_image
from ..ops._device import without_autocast
from .running import Callback, Image, backend_for, data_range_or, eager, filtering, finish


@eager
def inpaint(
    image: Image,
    mask: Any,
    *,
    sigma: Any = 0.0,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    data_range: float | None = None,
    callback: Callback | None = None,
) -> Image:
    """Fill in missing pixels: scattered ones, text, scratches, small blocks or a colour mosaic.

    Edges and texture are carried into holes up to about 12 pixels across.
    The middle of a wider hole is only filled smoothly.

    Args:
        image: As for `denoise`. Values under a hole are ignored, NaN included.
        mask: Non-zero where the image is **observed**. `(H, W)`, or the image's shape for a mask
            per channel or per image.
        sigma: The noise in the observed pixels, in the forms that `denoise` takes except `None`.
            With 0 they come back exactly.
        preset: As for `denoise`.
        backend: As for `denoise`.
        progress: As for `denoise`.
        data_range: As for `denoise`.
        callback: As for `denoise`.

    Returns:
        An image of the input's type, shape, dtype and device.
    """
    with torch_on_one_thread():
        settings, batch = as_settings(preset), as_batch(image)
        pixels, white = batch.pixels, data_range_or(data_range, batch.data_range)
        channels_last = not isinstance(image, Tensor)
        observed = as_mask(mask, pixels, channels_last)
        levels = as_sigma(sigma, pixels, channels_last)
        chosen = backend_for(backend, settings, pixels, levels)
        with without_autocast(pixels.device):
            _check_observed(pixels.detach().where(observed, 0), levels)
            with filtering(chosen, len(pixels), progress) as group_filter:
                runs = [
                    inpaint_image(*one, settings, group_filter, white)
                    for one in zip(pixels, observed, levels, strict=True)
                ]
                return finish(runs, batch, callback)


def _check_observed(pixels: Tensor, sigma: Tensor) -> None:
    check_finite(pixels, hint=" outside the holes; set the mask to zero there")
    warn_about_units(sigma, pixels)
