"""`torchgsr.denoise`."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from .._inputs.alpha import without_alpha
from .._inputs.images import Batch, as_batch
from .._inputs.sigma import as_sigma
from .._inputs.values import check_values
from .._inputs.warning import warn
from .._noise.blocks import SIDE
from .._noise.model import NoiseModel
from .._settings import Settings
from .._solvers.any_noise import denoise_any
from ..ops._device import has_values
from .entry import entry
from .running import Callback, Image, Options

_FLUX_LOST = 0.02


@entry
def denoise(
    image: Image,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    data_range: float | None = None,
    callback: Callback | None = None,
    channel_axis: int | None = None,
    hot_pixels: bool = False,
) -> Image:
    """Remove noise from an image: a camera's, a microscope's, a scanner's or white noise.

    Args:
        image: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; a NumPy array `(H, W)` or
            `(H, W, C)`; or a PIL image. It may be complex, or a masked array. It is never changed.
        sigma: `None` measures each image's noise, and a `NoiseModel` says what it is. Numbers are
            the standard deviation of white noise in the image's own units: 25 for uint8, 25/255 for
            a 0 to 1 float. A list or `(B,)` tensor is per image, `(H, W)` is a noise map, and a 4-D
            tensor broadcasts against `(B, C, H, W)`. Too large a value smooths texture away, and
            too small a one leaves blotches.
        preset: `"fast"`, `"balanced"` or `"best"`, each several times slower than the one before
            and a little better; `"paper"` or `"paper-nnm"` for the published method; or a
            `Settings`.
        backend: `"auto"`, `"numba"`, `"triton"`, `"matmul"`, `"eigh"` or `"svd"`. It decides the
            speed, not the result.
        progress: Show a progress bar, in a terminal or a notebook.
        data_range: The value of white, from which the paper's presets choose their settings. By
            default 1 for floats and the dtype's maximum for integers. The others ignore it.
        callback: Called after each pass with the estimate so far, in the form of the result.
        channel_axis: Where the channels are, if not where `image` says.
        hot_pixels: First replace single pixels that lie far from all their neighbours. It is off
            by default, since faint stars look the same.

    Returns:
        An image of the input's type, shape, dtype and device. Floats are not clamped; integers are
            rounded and saturated. Gradients flow to `image` and `sigma`.
    """
    options = Options.checked(preset, backend, progress, callback, data_range)
    return denoise_batch(as_batch(image, "image", channel_axis), sigma, options, hot_pixels)  # type: ignore[no-any-return]


def denoise_batch(batch: Batch, sigma: Any, options: Options, hot_pixels: bool) -> Any:
    if isinstance(sigma, NoiseModel) and len(sigma.levels) != batch.pixels.shape[1]:
        batch = without_alpha(batch)
    levels = as_sigma(sigma, batch)
    if levels is None or (isinstance(levels, Tensor) and levels.shape[1] == 1):
        batch = without_alpha(batch)
    pixels = batch.pixels
    observed = check_values(pixels, levels, batch.observed)
    if levels is None and min(pixels.shape[-2:]) < SIDE:
        warn(f"noise cannot be measured in fewer than {SIDE} rows or columns; pass sigma")
    with options.job(pixels, batch.work_dtype, batch.data_range) as job:
        job = replace(job, content=batch.content)
        run = (
            denoise_any(pixels, observed, levels, job, hot_pixels)
            if len(pixels)
            else [pixels.clone()]
        )
        result = options.finish(run, batch.give_back)
    _warn_of_rounding(result, batch)
    return batch.give_back(result)


def _warn_of_rounding(result: Tensor, batch: Batch) -> None:
    if (
        batch.stored_as.is_floating_point
        or batch.is_complex
        or not (result.is_cpu and has_values(result))
    ):
        return
    some = result.detach().flatten()[:: result.numel() // 100_000 | 1]
    flux, rounded = float(some.sum()), float(some.round().sum())
    if abs(rounded - flux) > _FLUX_LOST * abs(flux) > 0:
        warn(
            "rounding to integers changes the total of these low counts "
            f"by {rounded / flux - 1:+.0%}; "
            "pass a float image to keep fractions of a count"
        )
