"""Checks an operator against its measurements, and turns the two into a data term."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._inputs.dtypes import cast_like, check_finite
from .._inputs.images import as_batch
from .._inputs.limits import check_size
from .._solvers.data_step import DataTerm
from ..operators import Blur, RandomProjection
from ..ops._convolution import Unpadded


@dataclass(frozen=True)
class InverseProblem:
    data: DataTerm
    scale: Tensor  # (B, 1, 1, 1). The data term sees the measurements divided by this.
    give_back: Callable[[Tensor], Any]  # From the data term's solution to the user's image.


def _measurements(y: Any, operator: Any) -> tuple[Tensor, Callable[[Tensor], Any] | None]:
    """A foreign operator's measurements may have any shape, so such a tensor is left as it is."""
    if isinstance(y, Tensor) and not isinstance(operator, Blur | RandomProjection):
        wide = y.is_complex() or y.dtype == torch.float64
        return (y if wide else y.float()), None
    batch = as_batch(y, check_layout=not isinstance(operator, RandomProjection))
    return batch.pixels, batch.give_back


def _image_like(y: Tensor, operator: Any) -> Tensor:
    """`A_adjoint(y)`, once it is clear that `A` maps such an image back onto `y`."""
    name, advice = type(operator).__name__, "pass the y that operator.A gives for an image"
    try:
        x = operator.A_adjoint(y)
        shape = operator.A(x).shape
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(
            f"{name} does not fit y of shape {tuple(y.shape)} ({error}); {advice}"
        ) from error
    if shape != y.shape:
        raise ValueError(
            f"{name} measures shape {tuple(shape)}, but y has {tuple(y.shape)}; {advice}"
        )
    if x.ndim not in (2, 3, 4) or x.is_complex():
        raise ValueError(
            f"{name}.A_adjoint must return a real image of shape (H, W), (C, H, W) or "
            f"(B, C, H, W), got {x.dtype} of shape {tuple(x.shape)}"
        )
    check_finite(x, f"{name}.A_adjoint(y)", "; check the operator's kernel or matrix")
    return x


def as_inverse_problem(y: Any, operator: Any) -> InverseProblem:
    if not all(callable(getattr(operator, name, None)) for name in ("A", "A_adjoint")):
        raise TypeError(
            f"operator must have the methods A and A_adjoint, got {type(operator).__name__}; for a "
            "blur kernel pass torchgsr.operators.Blur(kernel)"
        )
    measured, as_given = _measurements(y, operator)
    check_finite(measured.abs(), "y")
    x = _image_like(measured, operator)
    shape, batched = x.shape, x[(None,) * (4 - x.ndim)]
    check_size(batched.shape[2], batched.shape[3], channels=batched.shape[1])

    def give_back(result: Tensor) -> Any:
        if as_given is not None:
            return as_given(result)
        return (result if y.is_complex() else cast_like(result, y.dtype)).reshape(shape)

    peak = batched.detach().abs().amax((1, 2, 3), keepdim=True)
    scale = peak.where(peak > 0, 1)

    def normal(image: Tensor) -> Tensor:
        return operator.A_adjoint(operator.A(image.reshape(shape))).reshape(image.shape)

    if isinstance(operator, Blur) and not operator._convolution.circular:
        # The borders were blurred with pixels outside the frame, so solve for those too.
        convolution = operator._convolution
        unpadded = Unpadded(convolution, shape[-2:], measured)
        data = DataTerm(
            lambda x: unpadded.A_adjoint(unpadded.A(x)), unpadded.A_adjoint(measured / scale)
        )
        return InverseProblem(data, scale, lambda x: give_back(convolution.crop(x) * scale))
    data = DataTerm(normal, batched / scale, _closed_form(operator, measured, scale, shape))
    return InverseProblem(data, scale, lambda x: give_back(x * scale))


def _closed_form(
    operator: Any, y: Tensor, scale: Tensor, shape: torch.Size
) -> Callable[[Tensor, Tensor], Tensor] | None:
    """`DataTerm.nearest` for the operators that need no iteration."""
    if isinstance(operator, Blur | RandomProjection):

        def nearest(x: Tensor, weight: Tensor) -> Tensor:
            residual = y / scale - operator.A(x)
            if isinstance(operator, RandomProjection):  # Its rows are orthonormal.
                return x + operator.A_adjoint(residual / (1 + weight))
            return x + operator.A_adjoint(operator._convolution.solve_wrapped(residual, weight))

        return nearest
    if len(shape) == 4 and hasattr(operator, "V_adjoint") and hasattr(operator, "prox_l2"):
        # A deepinv physics that knows its own singular value decomposition.
        return lambda x, weight: operator.prox_l2(x * scale, y, 1 / weight) / scale
    return None
