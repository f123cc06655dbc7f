"""Checks an operator against its measurements, and puts both in the form that the solvers take."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.dtypes import cast_like, check_finite
from .._inputs.images import Batch, as_batch, content_of, is_pil
from .._inputs.limits import ResultTooLargeError, check_result_size
from ..ops._device import is_out_of_memory, moved, scalar
from ..ops._phase import to_complex
from .complex_operators import with_complex_structure
from .flattening import Flattening, parts_of
from .operator import Adapter, Operator
from .problem import InverseProblem, MeasurementNoise
from .terms.protocol import Linear


def as_inverse_problem(
    y: Any, operator: Operator, initial: Any = None, content: str = "image"
) -> tuple[InverseProblem, Callable[[Tensor], Any]]:
    """The problem, with no noise yet, and the map from a solution to the user's image.

    For a planewise operator, `y` and `initial` may be a `Batch` already.
    """
    name, is_planewise = operator._shown_as, operator._is_planewise
    if not operator._has_adjoint and initial is None:
        raise TypeError(
            f"{name} has no A_adjoint, so the image's shape is unknown; pass a first guess, as in "
            "restore(y, function, sigma, initial=torch.zeros(1, 3, 256, 256)), with "
            "dtype=torch.cfloat for a complex image"
        )
    measured, given = as_tensors(y, content, is_planewise, operator._gives_pictures is not False)
    if operator._last_mask is not None:
        with suppress(RuntimeError):  # A mask that does not fit is reported below.
            measured = measured.where(moved(operator._last_mask, measured).expand_as(measured), 0)
    for part in parts_of(measured):
        check_finite(part.abs(), "y")
    if is_planewise:
        size = operator._image_size(*measured.shape[-2:])
        check_result_size(*size, math.prod(measured.shape[1:-2]))
    guess: Any = None
    guessed = None
    if initial is not None:
        guess, guessed = as_tensors(initial, content, is_planewise)
    if is_planewise and given and guessed and given.is_complex and not guessed.is_complex:
        guess = torch.cat([guess, torch.zeros_like(guess)], 1 + (content == "video"))
    x = _fitting_image(measured, operator, guess)
    images = as_batch(x, content_of(x, content), check_layout=False)
    problem = problem_for(operator, images, measured, given or images)
    if problem.linear is None and initial is None:
        raise ValueError(
            f"{name} is not linear: A(2a - 3b) is not 2·A(a) - 3·A(b). Pass a first guess as "
            "initial=, and it is linearised at each step"
        )

    def give_back(result: Tensor) -> Any:
        if result.shape[1] > images.pixels.shape[1]:  # A real guess has become a complex image.
            return _as_complex(result, y, initial, content)
        if guessed is not None and given is None:
            return guessed.give_back(result)
        if given is not None and given.is_complex and not (is_planewise or x.is_complex()):
            return _like(y.real, as_batch(y.real, content, None, False), result).give_back(result)
        if given is not None:
            return _like(y, given, result).give_back(result)
        is_real = isinstance(y, Tensor) and not (y.is_complex() or x.is_complex())
        return cast_like(images.give_back(result), y.dtype) if is_real else images.give_back(result)

    return replace(problem, initial=None if initial is None else problem.like), give_back


def problem_for(operator: Operator, images: Batch, measured: Any, given: Batch) -> InverseProblem:
    """With no first guess and no noise. `given` is `y` as a batch, or else the images again."""
    is_complex = images.is_complex or (given.is_complex and operator._is_planewise)
    flattening = Flattening(replace(images, work_dtype=given.work_dtype), measured, is_complex)
    forward, like = flattening.forward(operator.A), images.pixels
    linear = operator._as_linear(Linear(forward, flattening.adjoint(operator.A_adjoint)), like)
    may_be_parts = like.shape[1] == 2 and isinstance(operator, Adapter)
    if linear is not None and (is_complex or may_be_parts):
        flattening = with_complex_structure(flattening, forward)
    flat, noise = flattening.flat(measured), MeasurementNoise(scalar(like, 0))
    return InverseProblem(operator, flattening, forward, linear, flat, like, None, noise)


def _as_complex(result: Tensor, y: Any, initial: Any, content: str) -> Any:
    """In the form of a real `initial`, but an array if `y` is one."""
    guess = (np.asarray(initial) if is_pil(initial) else initial) + 0j
    x = as_batch(guess, content_of(guess, content), check_layout=False).give_back(result)
    return x.numpy(force=True) if isinstance(y, np.ndarray) and isinstance(x, Tensor) else x


def as_tensors(
    value: Any, content: str, is_planewise: bool, check_layout: bool = True
) -> tuple[Any, Batch | None]:
    """Unless the operator is planewise, a tensor's shape may matter to it, and is kept."""
    if isinstance(value, Tensor) and not is_planewise:
        return value if value.is_complex() or value.dtype == torch.float64 else value.float(), None
    has_parts = isinstance(value, list | tuple) or type(value).__name__ == "TensorList"
    if not is_planewise and has_parts and all(isinstance(part, Tensor) for part in value):
        return value, None
    if isinstance(value, np.ndarray) and not is_planewise and value.ndim < 2 + (content == "video"):
        return as_tensors(torch.from_numpy(value.copy()), content, is_planewise)
    batch = value
    if not isinstance(value, Batch):
        batch = as_batch(value, content_of(value, content), check_layout=check_layout)
    if batch.observed is not None:
        raise ValueError("y is a masked array with hidden values; fill them with torchgsr.inpaint")
    pixels = batch.pixels
    if batch.is_complex and not is_planewise:
        pixels = to_complex(pixels)
    layouts = {"image": pixels[:, :, 0], "video": pixels.transpose(1, 2), "volume": pixels}
    return layouts[batch.content], batch


def _like(y: Any, given: Batch, result: Tensor) -> Batch:
    """The form of `y`, with as many channels as the result has."""
    channels = result.shape[1]
    if channels == given.pixels.shape[1] or ("C" in given.axes and not is_pil(y)):
        return given
    if is_pil(y):
        return as_batch(y.convert("RGB" if channels == 3 else "L"))
    return as_batch(y[..., None], given.content, check_layout=False)


def _fitting_image(y: Any, operator: Operator, guess: Any) -> Tensor:
    """The guess or else `A_adjoint(y)`, once it is clear that `A` maps such an image onto `y`."""
    name = operator._shown_as
    # Only the shape is needed, and the adjoint of the largest floats would overflow.
    y = torch.zeros_like(y) if operator._is_planewise else y
    advice = "pass the y that it gives for " + ("an image" if guess is None else "initial")
    if guess is not None and not guess.is_complex() and parts_of(y)[0].is_complex():
        advice += ", or a complex initial if the image is complex"
    given = " and ".join(str(tuple(part.shape)) for part in parts_of(y))
    try:
        x = operator.A_adjoint(y) if guess is None else guess
        if isinstance(x, Tensor) and x.ndim > 1:  # Only now is a user's operator's size known.
            check_result_size(x.shape[-2], x.shape[-1], math.prod(x.shape[x.ndim > 3 : -2]))
        found = " and ".join(str(tuple(part.shape)) for part in parts_of(operator.A(x)))
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        if is_out_of_memory(error) or isinstance(error, ResultTooLargeError):
            raise
        if parts_of(y)[0].is_complex():
            advice += "; deepinv's MRI takes two real channels, torch.cat([y.real, y.imag], 1)"
        raise ValueError(f"{name} does not fit y of shape {given} ({error}); {advice}") from error
    if found != given:
        raise ValueError(f"{name} measures shape {found}, but y has {given}; {advice}")
    source = f"{name}.A_adjoint(y)" if guess is None else "initial"
    if x.ndim not in (2, 3, 4, 5):
        raise ValueError(
            f"{source} must be an image of shape (H, W), (C, H, W) or (B, C, H, W), or "
            f"volumes (B, C, D, H, W), got shape {tuple(x.shape)}"
        )
    check_finite(x.abs(), source, "; check the operator's kernel or matrix" * (guess is None))
    return x  # type: ignore[no-any-return]
