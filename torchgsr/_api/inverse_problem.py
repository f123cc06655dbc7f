"""Checks an operator against its measurements, and turns the two into a data term."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._inputs.dtypes import cast_like, check_finite
from .._inputs.images import Batch, as_batch
from .._solvers.data_step import DataTerm
from ..operators import Blur, RandomProjection
from ..ops._convolution import Unpadded
from ..ops._statistics import per_image

Nearest = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class InverseProblem:
    data: DataTerm
    scale: Tensor  # (B, 1, 1, 1, 1). The data term sees the measurements divided by this.
    give_back: Callable[[Tensor], Any]  # From its solution, times `scale`, to the user's image.
    work_dtype: torch.dtype
    measured: Any  # As the operator gives them.
    images: Batch  # Takes images to and from the form that the operator has them in.


def _parts(y: Any) -> list[Tensor]:
    """Stacked physics of deepinv measure a list of tensors."""
    return [y] if isinstance(y, Tensor) else list(y)


def _measurements(y: Any, operator: Any) -> tuple[Any, Batch | None]:
    """A foreign operator's measurements may have any shape, so such a tensor is left as it is."""
    is_ours = isinstance(operator, Blur | RandomProjection)
    if isinstance(y, Tensor) and not is_ours:
        return (y if y.is_complex() or y.dtype == torch.float64 else y.float()), None
    has_parts = isinstance(y, list | tuple) or type(y).__name__ == "TensorList"
    if not is_ours and has_parts and all(isinstance(part, Tensor) for part in _parts(y)):
        return y, None
    content = "volume" if getattr(y, "ndim", 0) == 5 else "image"
    batch = as_batch(y, content, check_layout=not isinstance(operator, RandomProjection))
    if batch.observed is not None:
        raise ValueError("y is a masked array with hidden values; fill them with torchgsr.inpaint")
    pixels = batch.pixels
    if batch.is_complex and not is_ours:
        pixels = torch.complex(*pixels.chunk(2, 1))
    return pixels.squeeze(2) if content == "image" else pixels, batch


def _image_like(y: Any, operator: Any) -> Tensor:
    """`A_adjoint(y)`, once it is clear that `A` maps such an image back onto `y`."""
    name, advice = type(operator).__name__, "pass the y that operator.A gives for an image"
    given = " and ".join(str(tuple(part.shape)) for part in _parts(y))
    try:
        x = operator.A_adjoint(y)
        found = " and ".join(str(tuple(part.shape)) for part in _parts(operator.A(x)))
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError) as error:
        raise ValueError(f"{name} does not fit y of shape {given} ({error}); {advice}") from error
    if found != given:
        raise ValueError(f"{name} measures shape {found}, but y has {given}; {advice}")
    if x.ndim not in (2, 3, 4, 5):
        raise ValueError(
            f"{name}.A_adjoint must return an image of shape (H, W), (C, H, W) or (B, C, H, W), or "
            f"volumes (B, C, D, H, W), got shape {tuple(x.shape)}"
        )
    check_finite(x.abs(), f"{name}.A_adjoint(y)", "; check the operator's kernel or matrix")
    return x  # type: ignore[no-any-return]


def as_inverse_problem(y: Any, operator: Any) -> InverseProblem:
    if not all(callable(getattr(operator, name, None)) for name in ("A", "A_adjoint")):
        raise TypeError(
            f"operator must have the methods A and A_adjoint, got {type(operator).__name__}; for a "
            "blur kernel pass torchgsr.operators.Blur(kernel)"
        )
    measured, given = _measurements(y, operator)
    for part in _parts(measured):
        check_finite(part.abs(), "y")
    x = _image_like(measured, operator)
    images = as_batch(x, "volume" if x.ndim == 5 else "image", check_layout=False)
    theirs = images.give_back

    def ours(image: Tensor) -> Tensor:
        planes = images.axes.spread(image)
        return torch.cat([planes.real, planes.imag], 1) if images.is_complex else planes

    def give_back(result: Tensor) -> Any:
        if given is not None:
            return given.give_back(result)
        is_plain = isinstance(y, Tensor) and not (y.is_complex() or x.is_complex())
        return cast_like(theirs(result), y.dtype) if is_plain else theirs(result)

    peak = per_image(images.pixels.detach().abs().flatten(1).amax(1))
    scale = peak.where(peak > 0, 1)
    data = DataTerm(
        lambda z: ours(operator.A_adjoint(operator.A(theirs(z)))), images.pixels / scale
    )
    problem = InverseProblem(data, scale, give_back, (given or images).work_dtype, measured, images)

    if isinstance(operator, Blur) and not operator._convolution.circular:
        # The borders were blurred with pixels outside the frame, so solve for those too.
        convolution = operator._convolution
        unpadded = Unpadded(convolution, x.shape[-2:], measured)
        data = DataTerm(
            lambda z: ours(unpadded.A_adjoint(unpadded.A(theirs(z)))),
            ours(unpadded.A_adjoint(measured)) / scale,
        )
        return replace(problem, data=data, give_back=lambda z: give_back(convolution.crop(z)))
    nearest = _closed_form(operator, measured, scale.view(-1, *[1] * (x.ndim - 1)), x)
    if nearest is None:
        return problem
    data = replace(
        data, closed_form=lambda z, w: ours(nearest(theirs(z), w.view(-1, *[1] * (x.ndim - 1))))
    )
    is_trusted = isinstance(operator, Blur | RandomProjection) or data.closed_form_is_right()
    return replace(problem, data=data) if is_trusted else problem


def _closed_form(operator: Any, y: Tensor, scale: Tensor, like: Tensor) -> Nearest | None:
    """`DataTerm.nearest`, in the operator's own shapes, for those that need no iteration."""
    if isinstance(operator, Blur | RandomProjection):

        def nearest(x: Tensor, weight: Tensor) -> Tensor:
            residual = y / scale - operator.A(x)
            if isinstance(operator, RandomProjection):  # Its rows are orthonormal.
                return x + operator.A_adjoint(residual / (1 + weight))
            return x + operator.A_adjoint(operator._convolution.solve_wrapped(residual, weight))

        return nearest
    if like.ndim >= 4 and hasattr(operator, "V_adjoint") and hasattr(operator, "prox_l2"):
        # A deepinv physics that knows its own singular value decomposition.
        return lambda x, weight: operator.prox_l2(x * scale, y, 1 / weight) / scale
    return None
