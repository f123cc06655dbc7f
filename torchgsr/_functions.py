"""The public functions. Each checks and normalises its input once, then delegates."""

from typing import Any, TypeVar

import torch
from torch import Tensor

from ._arguments import as_image_sigma, as_mask, as_sigma, warn_about_units
from ._backends.threads import torch_on_one_thread
from ._images import as_batch
from ._inverse_problem import as_inverse_problem
from ._numbers import check_finite
from ._presets.tuned import annealing
from ._running import Callback, backend_for, eager, filtering, finish
from ._settings import Settings, as_settings
from ._solvers.denoising import denoise_image
from ._solvers.inpainting import inpaint_image
from ._solvers.noise import estimate_noise
from ._solvers.restoration import group_prior, restore_batch
from .operators import Mask
from .ops._device import without_autocast

Image = TypeVar("Image")

_FILL_HINT = "; fill them with torchgsr.inpaint, using a mask that is zero there"


def _estimate(pixels: Tensor) -> Tensor:
    """`(B, C, 1, 1)`."""
    levels = [estimate_noise(image) for image in pixels]
    return (torch.stack(levels) if levels else pixels[..., 0, 0])[..., None, None]


def _data_range(given: float | None, default: float) -> float:
    if given is not None and not 0 < given < float("inf"):
        raise ValueError(f"data_range must be a positive number such as 1 or 255, got {given!r}")
    return default if given is None else float(given)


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
        pixels, white = batch.pixels, _data_range(data_range, batch.data_range)
        check_finite(pixels, hint=_FILL_HINT)
        with without_autocast(pixels.device):
            if sigma is None:
                levels = _estimate(pixels)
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
        pixels, white = batch.pixels, _data_range(data_range, batch.data_range)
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


@eager
def restore(
    y: Image,
    operator: Any,
    sigma: Any,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
) -> Image:
    """Recover `x` from `y = Hx + η`: deblurring, super-resolution, compressive sensing and more.

    Args:
        y: The measurements, `operator.A(x)` plus noise. A NumPy array or a PIL image is turned into
            a `(1, C, H, W)` tensor for the operator.
        operator: One of `torchgsr.operators`, a linear physics of deepinv, or any object with the
            methods `A` and `A_adjoint`.
        sigma: The noise's standard deviation in the units of `y`: a number, or one for each image.
            It may be 0. Too small a value gives grain and ripples, too large a one blurs.
        preset: As for `denoise`. The paper has no settings for this, so here its presets
            are its patch geometry and rules in the same outer loop as the others.
        backend: As for `denoise`.
        progress: As for `denoise`.
        callback: As for `denoise`.

    Returns:
        An image of the type, dtype and device of `y`, and of the size that the operator measures.
    """
    if isinstance(operator, Mask):
        options = {"preset": preset, "backend": backend, "progress": progress, "callback": callback}
        return inpaint(y, operator.mask, sigma=sigma, **options)  # type: ignore[arg-type]
    settings = as_settings(preset)
    if isinstance(y, Tensor) and y.ndim == 4 and not len(y):  # FFTs refuse an empty batch.
        return operator.A_adjoint(y.new_zeros(1, *y.shape[1:]))[:0]
    with without_autocast(y.device if isinstance(y, Tensor) else torch.device("cpu")):
        problem = as_inverse_problem(y, operator)
        images = problem.data.projection
        levels = as_image_sigma(sigma, images)
        chosen = backend_for(backend, settings, images, levels)
        schedule = annealing(settings, "restore", colour=images.shape[1] > 1)
        with filtering(chosen, len(images), progress) as group_filter:
            prior = group_prior(group_filter, schedule)
            for x in restore_batch(problem.data, levels / problem.scale, schedule, prior):
                if callback is not None:
                    callback(problem.give_back(x))
        return problem.give_back(x)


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
        check_finite(pixels, hint=_FILL_HINT)
        with without_autocast(pixels.device):
            levels = _estimate(pixels)
    if per_channel:
        return levels
    levels = levels.mean((1, 2, 3))
    if not isinstance(image, Tensor):
        return float(levels)
    return levels if image.ndim == 4 else levels[0]


def which_backend(
    image: Any, sigma: Any = None, *, preset: str | Settings = "balanced", backend: str = "auto"
) -> str:
    """The name of the back end that a call with these arguments would run on.

    `"auto"` is `"numba"` for float32 and integer work on the CPU that needs no gradient and no
    custom rule, and `"eigh"` otherwise. A named back end that cannot serve the call raises.
    """
    others = [sigma] if isinstance(sigma, Tensor) else []
    return backend_for(backend, as_settings(preset), as_batch(image).pixels, *others)
