"""Checks an operator against its measurements, and puts both in the form that the solvers take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._inputs.dtypes import cast_like, check_finite
from .._inputs.images import Batch, as_batch, content_of, is_pil
from .._solvers.terms.protocol import Linear, Map
from ..operators import Blur, RandomProjection
from .flat_operator import Forms, parts_of
from .probing import is_linear, with_true_adjoint


@dataclass(frozen=True)
class InverseProblem:
    operator: Any  # As the user gave it.
    forms: Forms
    forward: Map
    linear: Linear | None  # Nothing for a nonlinear operator.
    initial: Tensor | None
    give_back: Callable[[Tensor], Any]  # From a solution to the user's image.

    @property
    def y(self) -> Tensor:
        return self.forms.flat(self.forms.measured)


def is_plain(operator: Any, kind: type) -> bool:
    """Whether it is such an operator of ours, with neither method replaced."""
    return isinstance(operator, kind) and all(
        getattr(getattr(operator, name), "__func__", None) is getattr(kind, name)
        for name in ("A", "A_adjoint")
    )


def as_inverse_problem(
    y: Any, operator: Any, initial: Any = None, content: str = "image"
) -> InverseProblem:
    function, adjoint = getattr(operator, "A", operator), getattr(operator, "A_adjoint", None)
    name = getattr(operator, "__name__", type(operator).__name__)
    if not callable(function):
        raise TypeError(
            f"operator must be a function, or have the methods A and A_adjoint, got {name}; for a "
            "blur kernel pass torchgsr.operators.Blur(kernel)"
        )
    if adjoint is None and initial is None:
        raise TypeError(
            f"{name} has no A_adjoint, so the image's shape is unknown; pass a first guess, as in "
            "restore(y, function, sigma, initial=torch.zeros(1, 3, 256, 256))"
        )
    is_ours = is_plain(operator, Blur) or is_plain(operator, RandomProjection)
    measured, given = _as_tensors(
        y, content, is_ours, check_layout=not isinstance(operator, RandomProjection)
    )
    for part in parts_of(measured):
        check_finite(part.abs(), "y")
    guess, guessed = (None, None) if initial is None else _as_tensors(initial, content, is_ours)
    x = _fitting_image(measured, function, adjoint, guess, name)
    images = as_batch(x, content_of(x, content), check_layout=False)
    forms = Forms(replace(images, work_dtype=(given or images).work_dtype), measured)
    forward, backward = forms.forward(function), adjoint and forms.adjoint(adjoint)

    linear: Linear | None = None
    if is_ours:
        linear = Linear(forward, backward)  # type: ignore[arg-type]
    elif is_linear(forward, images.pixels):
        linear = with_true_adjoint(forward, backward, images.pixels, name)
    elif initial is None:
        raise ValueError(
            f"{name} is not linear: A(2a - 3b) is not 2·A(a) - 3·A(b). Pass a first guess as "
            "initial=, and it is linearised at each step"
        )

    def give_back(result: Tensor) -> Any:
        if guessed is not None and given is None:
            return guessed.give_back(result)
        if given is not None:
            return _like(y, given, result).give_back(result)
        is_real = isinstance(y, Tensor) and not (y.is_complex() or x.is_complex())
        return cast_like(images.give_back(result), y.dtype) if is_real else images.give_back(result)

    start = None if initial is None else images.pixels
    return InverseProblem(operator, forms, forward, linear, start, give_back)


def _as_tensors(
    value: Any, content: str, is_ours: bool, check_layout: bool = True
) -> tuple[Any, Batch | None]:
    """A foreign operator's tensors may have any shape, so they are left as they are."""
    if isinstance(value, Tensor) and not is_ours:
        return (
            value if value.is_complex() or value.dtype == torch.float64 else value.float()
        ), None
    has_parts = isinstance(value, list | tuple) or type(value).__name__ == "TensorList"
    if not is_ours and has_parts and all(isinstance(part, Tensor) for part in value):
        return value, None
    if isinstance(value, np.ndarray) and not is_ours and value.ndim < 2 + (content == "video"):
        return _as_tensors(torch.from_numpy(value.copy()), content, is_ours)
    content = content_of(value, content)
    batch = as_batch(value, content, check_layout=check_layout)
    if batch.observed is not None:
        raise ValueError("y is a masked array with hidden values; fill them with torchgsr.inpaint")
    pixels = batch.pixels
    if batch.is_complex and not is_ours:
        pixels = torch.complex(*pixels.chunk(2, 1))
    layouts = {"image": pixels[:, :, 0], "video": pixels.transpose(1, 2), "volume": pixels}
    return layouts[content], batch


def _like(y: Any, given: Batch, result: Tensor) -> Batch:
    """The form of `y`, with as many channels as the result has."""
    channels = result.shape[1]
    if channels == given.pixels.shape[1] or ("C" in given.axes and not is_pil(y)):
        return given
    if is_pil(y):
        return as_batch(y.convert("RGB" if channels == 3 else "L"))
    return as_batch(y[..., None], given.content, check_layout=False)


def _fitting_image(y: Any, function: Any, adjoint: Any, guess: Any, name: str) -> Tensor:
    """The guess or else `A_adjoint(y)`, once it is clear that `A` maps such an image onto `y`."""
    advice = "pass the y that it gives for " + ("an image" if guess is None else "initial")
    given = " and ".join(str(tuple(part.shape)) for part in parts_of(y))
    try:
        x = adjoint(y) if guess is None else guess
        found = " and ".join(str(tuple(part.shape)) for part in parts_of(function(x)))
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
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
