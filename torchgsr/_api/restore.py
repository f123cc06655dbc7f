"""`torchgsr.restore`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.context import Callback, Image, Options
from .._core.plan import unchanged
from .._inputs.images import as_batch, content_of, is_pil
from .._inverse import restoring
from .._inverse.alpha import alpha_to_keep, with_colour_for_alpha, without_alpha
from .._inverse.arguments import as_inverse_problem
from .._inverse.complex_prior import check_magnitude_bounds
from .._inverse.kernels import with_checked_kernels
from .._inverse.operator import Operator, as_operator
from .._inverse.sigma_argument import needs_weights, with_sigma_arranged
from .._settings import Settings
from .._tiles.libraries import is_sliceable
from .._torch.entry import entry
from ..ops._phase import clamp_magnitudes
from .inpaint import inpaint_images

Bounds = tuple[float | None, float | None]


@entry
def restore(
    y: Image,
    operator: Any,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    bounds: Bounds | None = None,
    initial: Any = None,
) -> Image:
    """Recover `x` from `y = Hx + η`: deblurring, super-resolution, compressive sensing and more.

    Clipped pixels and added borders are not taken for measurements. A result that rings, or does
    not explain `y`, is redone more gently with a warning. The other keywords are as for `denoise`.

    Args:
        y: The measurements, `operator.A(x)` plus noise. A NumPy array or a PIL image is turned into
            a `(1, C, H, W)` tensor for the operator. With a `Blur3d` it is a volume, in any layout
            that `denoise_volume` takes.
        operator: One of `torchgsr.operators` or several joined by `@`, a deepinv `Physics`, any
            object with the methods `A` and `A_adjoint`, or with `initial` any function that
            autograd can differentiate. It is tested first: a wrong adjoint is replaced, and a
            nonlinear operator is linearised.
        sigma: The noise's standard deviation in the units of `y`: a number, one for each image,
            or one for each measurement. It may be 0. Too small a value gives grain and ripples, too
            large a one blurs. `None` takes it from a deepinv physics that states it, or measures it
            in an image or random projections. A `NoiseModel`, given or measured, weighs each
            measurement, and photon counts get their own likelihood and stay positive.
        preset: As for `denoise`. The paper does not cover this task, so its presets keep only
            their patch sizes and shrinkage rules.
        bounds: The least and the greatest value of `x`, either of which may be `None`. With
            `(0, None)`, stars on a dark sky do not ring below zero. Of a complex image, they bound
            the magnitude.
        initial: A first guess, as the operator takes images. A nonlinear one needs a fair guess.
            It is only a start: what it knows beyond `y` is not kept.
            A real one gives a real result, unless only a complex image explains `y`.

    Returns:
        An image of the type, dtype and device of `y`, and of the shape that the operator takes.

    Examples:
        >>> reduce = torchgsr.operators.Downsample(2)
        >>> torchgsr.restore(torch.rand(16, 16), reduce, 0.01, preset="fast").shape
        torch.Size([32, 32])
    """
    options = Options(preset, backend, progress, callback)
    return _restore(y, operator, sigma, initial, "image", options, bounds)  # type: ignore[no-any-return]


@entry
def restore_video(
    y: Image,
    operator: Any,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    bounds: Bounds | None = None,
    initial: Any = None,
) -> Image:
    """Recover a clip from its measurements: snapshot compressive imaging, holes, blur and more.

    Patches span frames, as in `denoise_video`. The other arguments are as for `restore`.

    Args:
        y: The measurements, `operator.A(clip)` plus noise.
        operator: As for `restore`, but it takes clips, `(B, T, C, H, W)`. With a `Mask`, `y` is the
            clip itself, in any form that `denoise_video` takes.

    Returns:
        A clip of the dtype and on the device of `y`.

    Examples:
        >>> clip, seen = torch.rand(4, 1, 16, 16), torch.rand(4, 1, 16, 16) > 0.5
        >>> holes = torchgsr.operators.Mask(seen)
        >>> torchgsr.restore_video(clip * seen, holes, 0, preset="fast").shape
        torch.Size([4, 1, 16, 16])
    """
    options = Options(preset, backend, progress, callback)
    return _restore(y, operator, sigma, initial, "video", options, bounds)  # type: ignore[no-any-return]


def _restore(
    y: Any, operator: Any, sigma: Any, initial: Any, content: str, options: Options, bounds: Any
) -> Any:
    operator, bounds = as_operator(operator), _as_bounds(bounds)
    _check_is_in_memory(y)
    if operator._dims == 3:
        _check_is_volume(y, content)
        content = "volume"
    is_batch = isinstance(y, Tensor) and y.ndim == 4 + (content != "image")
    if is_batch and not len(y) and operator._has_adjoint:
        return operator.A_adjoint(y.new_zeros(1, *y.shape[1:]))[:0]
    if operator._is_inpainting and initial is None and not needs_weights(sigma, y, content):
        batch = as_batch(y, content_of(y, content))
        if batch.is_complex:
            check_magnitude_bounds(bounds or ())
        limit = clamp_magnitudes if batch.is_complex else torch.clamp
        clamp = (lambda x: limit(x, *bounds)) if bounds else unchanged
        bounded = replace(batch, give_back=lambda x: batch.give_back(clamp(x)))
        with torch_on_one_thread():
            return inpaint_images(bounded, operator._last_mask, sigma, options)
    options.warn_of_grain("restore")
    y, sigma = with_sigma_arranged(y, operator, sigma, content)
    if not (operator._is_planewise and operator._gives_pictures):
        return _solve(y, operator, sigma, initial, content, options, bounds)
    batch = as_batch(y, content_of(y, content))
    operator, doubt = with_checked_kernels(operator, batch)
    solve = partial(_solve, content=content, options=options, bounds=bounds, doubt=doubt)
    if not any(has_alpha := alpha_to_keep(batch, operator, sigma)):
        return solve(batch, operator, sigma, initial)
    guess = None if initial is None else as_batch(initial, content_of(initial, content))
    beside = solve(without_alpha(batch), operator, sigma, guess and without_alpha(guess))
    if all(has_alpha):
        return beside
    others = solve(with_colour_for_alpha(batch, has_alpha), operator, sigma, initial)
    images = zip(has_alpha, beside, others, strict=True)
    return torch.stack([kept if is_kept else whole for is_kept, kept, whole in images])


def _check_is_in_memory(y: Any) -> None:
    if is_sliceable(y) and hasattr(y, "__array__") and not isinstance(y, Tensor | np.ndarray):
        raise TypeError(
            f"restore needs all of y in memory, got {type(y).__name__}; load it with "
            "numpy.asarray or, for a blur, call deblur or deblur_volume, which work in tiles"
        )


def _check_is_volume(y: Any, content: str) -> None:
    if content == "video":
        raise ValueError("Blur3d takes volumes, not clips; call restore, or pass a Blur")
    if is_pil(y) or (isinstance(y, np.ndarray) and y.ndim < 3):
        raise ValueError("Blur3d takes volumes, but y is a flat image; pass a Blur")


def _solve(
    y: Any,
    operator: Operator,
    sigma: Any,
    initial: Any,
    content: str,
    options: Options,
    bounds: Bounds | None,
    doubt: str | None = None,
) -> Any:
    problem, give_back = as_inverse_problem(y, operator, initial, content)
    attempts = restoring.measure(replace(problem, bounds=bounds or ()), sigma)
    with options.context(problem.flattening.images, give_back) as context:
        if doubt:
            context.warn(doubt)  # Not a doubt, which would silence a graver one about the result.
        return give_back(restoring.restore(attempts, context))


def _as_bounds(bounds: Any) -> Bounds | None:
    if bounds is None:
        return None
    if isinstance(bounds, Sequence) and len(bounds) == 2:
        low = -math.inf if bounds[0] is None else bounds[0]
        high = math.inf if bounds[1] is None else bounds[1]
        are_real = isinstance(low, Real) and isinstance(high, Real)
        if are_real and low <= high and low < math.inf and high > -math.inf:
            low, high = (float(end) if math.isfinite(end) else None for end in (low, high))
            return None if low is None and high is None else (low, high)
    raise ValueError(
        f"bounds must be (low, high) with low <= high, such as (0, None), got {bounds!r}"
    )
