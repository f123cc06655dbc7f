"""Which axes of a user's kernel are its channels, and which its planes, rows and columns."""

from os import PathLike
from typing import Any

import numpy as np
from torch import Tensor

from .._inputs.axis_names import kinds_of_axes
from .._inputs.dtypes import as_real_tensor, check_finite
from .._inputs.warning import warn
from .._inverse.kernels import FOR_A_3D_PSF, MOST_COLOURS, check_is_flat
from ..ops._device import read, widened
from .pictures import weights_of_channels

_NAMES = {2: "kernel", 3: "psf"}  # The argument's name, by its number of axes.


def as_kernels(kernel: Any, dims: int, channels: int) -> Tensor:
    """`(1 or C, h, w)`, or with three `dims` `(1 or C, d, h, w)`, for an image of C channels."""
    name = _NAMES[dims]
    if isinstance(kernel, str | PathLike):
        raise TypeError(f"{name} must be an array; read a file with torchgsr.io.read_image")
    if hasattr(kernel, "getbands"):
        kernel = _weights_of_pil(kernel)
    values = as_real_tensor(kernel, name)
    values, shape = values if values.is_floating_point() else widened(values), tuple(values.shape)
    check_finite(values, name, "; pass finite weights")
    if values.ndim < dims or not values.numel():
        raise ValueError(_too_few_axes(shape, dims))
    while values.ndim > dims + 1 and 1 in values.shape[:-dims]:
        values = values.squeeze(values.shape.index(1))
    if values.ndim == dims:
        return values[None]
    if dims == 2 and isinstance(kernel, np.ndarray) and _is_grey_with_alpha(values, channels):
        return values.new_tensor(weights_of_channels(values.numpy()))[None]
    # As in images, a tensor's channels come first and an array's last, unless only one way fits.
    is_square_behind_a_1 = len(values) == 1 and values.shape[-1] == values.shape[-2]
    axes = (0, -1) if isinstance(kernel, Tensor) or is_square_behind_a_1 else (-1, 0)
    for axis in axes if values.ndim == dims + 1 else ():
        kernels = values.movedim(axis, 0)
        may_be_rgb = dims == 2 and len(kernels) == 3 and channels <= MOST_COLOURS
        if may_be_rgb and read((kernels == kernels[:1]).all()):
            return kernels[:1]  # A grey picture that was saved in colour.
        if len(kernels) in (1, channels) or (len(kernels), channels) == (3, 4):
            if dims == 2:
                check_is_flat(kernels)
            return kernels
    wanted, hint = ("(h, w)", f"; {FOR_A_3D_PSF}") if dims == 2 else ("(d, h, w)", "")
    raise ValueError(
        f"{name} has shape {shape}, but must be {wanted}, or have one more axis for the image's "
        f"{channels} channel(s){hint}"
    )


def in_named_order(kernel: Any, image_axes: str = "") -> Any:
    """A kernel with names follows those. Without, it is in doubt if the image's axes are turned."""
    if kinds := kinds_of_axes(kernel):
        ranks = [{"Y": 1, "X": 2, "C": 3}.get(kind, 0) for kind in kinds]
        return np.asarray(kernel).transpose(np.argsort(ranks, kind="stable"))
    order = np.argsort(["DHW".index(axis) for axis in image_axes if axis != "C"]).tolist()
    if order != sorted(order) and getattr(kernel, "ndim", 0) == len(order):
        values = as_real_tensor(kernel, _NAMES[len(order)])
        if not values.equal(values.permute(order)):
            warn(
                "the kernel's last two axes were taken for y and x, though the image has them in "
                "another order; pass the kernel as a DataArray, with names"
            )
    return kernel


def _is_grey_with_alpha(values: Tensor, channels: int) -> bool:
    """A grey picture that was read as RGBA."""
    is_rgba = values.ndim == 3 and values.shape[-1] == 4 and values.shape[1] > MOST_COLOURS
    may_be = is_rgba and channels <= MOST_COLOURS
    return may_be and bool(read((values[..., :3] == values[..., :1]).all()))


def _weights_of_pil(picture: Any) -> np.ndarray:
    if picture.has_transparency_data:
        return weights_of_channels(np.asarray(picture.convert("RGBA")))
    return np.array(picture.convert("F"))


def _too_few_axes(shape: tuple[int, ...], dims: int) -> str:
    if dims == 3:
        hint = "; to deblur each plane on its own, pass psf[None]" * (len(shape) == 2)
        return f"psf must have shape (d, h, w) and not be empty, got {shape}{hint}"
    hint = "; pass kernel[None] for a blur along the rows" * (len(shape) == 1)
    return f"kernel must have shape (h, w) and not be empty, got {shape}{hint}"
