"""`torchgsr.denoise`."""

from typing import Any

from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.dtypes import check_finite
from .._inputs.images import as_batch
from .._inputs.sigma import as_sigma, warn_about_units
from .._settings import Settings, as_settings
from .._solvers.denoising import denoise_image
from ..ops._device import without_autocast
from .estimate import estimate_levels
from .running import (
    FILL_HINT,
    Callback,
    Image,
    backend_for,
    data_range_or,
    eager,
    filtering,
    finish,
)


@eager
def denoise(
    image: Image,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    data_range: float | None = None,
    callback: Callback | None = None,
) -> Image:
    """Remove Gaussian or camera noise from an image.

    Args:
        image: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; a NumPy array `(H, W)` or
            `(H, W, C)`; or a PIL image. It is never changed.
        sigma: The noise's standard deviation in the image's own units: 25 for uint8, 25/255 for
            a 0 to 1 float. A list or `(B,)` tensor is per image, `(H, W)` is a noise map, and a 4-D
            tensor broadcasts against `(B, C, H, W)`. `None` estimates it for each channel. Too
            large a value smooths texture away, and too small a one leaves blotches.
        preset: `"fast"`, `"balanced"` or `"best"`, each several times slower than the one before
            and a little better; `"paper"` or `"paper-nnm"` for the published method; or a
            `Settings`.
        backend: `"auto"`, `"numba"`, `"eigh"` or `"svd"`. It decides the speed, not the result.
        progress: Show a progress bar, in a terminal or a notebook.
        data_range: The value of white, from which the paper's presets choose their settings. By
            default 1 for floats and the dtype's maximum for integers. The others ignore it.
        callback: Called after each pass with the estimate so far, in the form of the result.

    Returns:
        An image of the input's type, shape, dtype and device. Floats are not clamped; integers are
            rounded and saturated. Gradients flow to `image` and `sigma`.
    """
    with torch_on_one_thread():
        settings, batch = as_settings(preset), as_batch(image)
        pixels, white = batch.pixels, data_range_or(data_range, batch.data_range)
        check_finite(pixels, hint=FILL_HINT)
        with without_autocast(pixels.device):
            if sigma is None:
                levels = estimate_levels(pixels)
            else:
                levels = as_sigma(sigma, pixels, channels_last=not isinstance(image, Tensor))
                warn_about_units(levels, pixels)
            chosen = backend_for(backend, settings, pixels, levels)
            with filtering(chosen, len(pixels), progress) as group_filter:
                runs = [
                    denoise_image(*one, settings, group_filter, white)
                    for one in zip(pixels, levels, strict=True)
                ]
                return finish(runs, batch, callback)
