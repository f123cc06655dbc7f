"""From a kernel as it was measured, computed or drawn, to one that is centred and sums to 1."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._inputs.warning import warn
from .._inverse.kernels import LEAST_SUM, cropped_to, is_fixed, reaches_of
from .._recording.recorder import record_finding
from .bead import doubt_about, without_hot_pixels, without_tilt
from .centring import CORNERS, centred, offset_from_centre, wrapped_axes
from .pedestal import Pedestal, find_pedestal, without_pedestal

_NEGLIGIBLE = 1e-4  # The share of the weights that may be cropped along each axis.
_ROUNDING = 1e-5  # Of the peak: how far below 0 an FFT leaves a computed PSF.
_LEAST_DRAWING = 5  # Pixels a side.
_WHITE = 0.8  # Of the peak: the darkest value that counts as white.
# The least share of a drawing that is white, by how many corners are. A disc leaves a fifth.
_LEAST_WHITE = {2: 0.75, 3: 0.75, 4: 0.15}


def cleaned(kernels: Tensor, size: Sequence[int]) -> Tensor:
    """`kernels` has its channels first. `size` is the image's, along the kernels' other axes."""
    if is_fixed(kernels):
        own = [torch.from_numpy(_cleaned(one)) for one in kernels.cpu().double().numpy()]
        sides = np.max([one.shape for one in own], 0)
        kernels = _cropped(torch.stack([_padded(one, sides) for one in own]), size)
    return kernels / kernels.sum(tuple(range(1, kernels.ndim)), keepdim=True)


def _cleaned(kernel: np.ndarray) -> np.ndarray:
    if _is_dark_on_white(kernel):
        warn("the kernel is dark on a light ground, so it was inverted; pass it light on black")
        kernel = kernel.max() - kernel
    measured = _without_zero_padding(kernel)
    if pedestal := find_pedestal(kernel[measured]):
        kernel = kernel.copy()
        kernel[measured] = _without_background(kernel[measured], pedestal)
    if not kernel.sum() > LEAST_SUM * abs(kernel).sum():
        raise ValueError(
            f"the kernel sums to {kernel.sum():.3g}, but a blur has a positive sum; for another "
            "filter, call restore with Blur"
        )
    if kernel.min() > -_ROUNDING * kernel.max():  # Photon counts need weights of 0 or more.
        kernel = kernel.clip(0)
    if axes := wrapped_axes(kernel):
        record_finding("kernel", "moved the kernel's origin from its corner to its centre")
        kernel = np.fft.fftshift(kernel, axes)
    if pedestal and (doubt := doubt_about(kernel)):
        warn(doubt)
    # With negative lobes it is a designed filter, whose shift is meant.
    if kernel.min() >= 0 and any(offset := offset_from_centre(kernel, bool(pedestal))):
        done = f"the kernel lies {offset} pixels off centre, so it was centred"
        if pedestal:  # No bead is measured dead centre.
            record_finding("kernel", done)
        else:
            warn(f"{done}; if the blur also shifted the picture, call restore to undo that")
        kernel = centred(kernel, offset)
    return np.asarray(kernel / kernel.sum())


def _without_background(kernel: np.ndarray, pedestal: Pedestal) -> np.ndarray:
    if pedestal.noise:
        mended = without_hot_pixels(without_tilt(kernel, pedestal.noise), *pedestal)
        if found := find_pedestal(mended):
            kernel, pedestal = mended, found
    level, noise = pedestal
    record_finding(
        "kernel", f"took a pedestal of {level:.4g}, with noise of {noise:.3g}, off the kernel"
    )
    return without_pedestal(kernel, pedestal)


def _without_zero_padding(kernel: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(at.min(), at.max() + 1) if len(at) else slice(0) for at in kernel.nonzero())


def _is_dark_on_white(kernel: np.ndarray) -> bool:
    """A disc or a box is mostly bright too, but a disc has dark corners and a box nothing dark."""
    if kernel.ndim > 2 or min(kernel.shape) < _LEAST_DRAWING or kernel.min() < 0:
        return False
    is_white, has_ink = kernel > _WHITE * kernel.max(), kernel.min() < kernel.max() / 2
    return bool(has_ink and is_white.mean() > _LEAST_WHITE.get(int(is_white[CORNERS].sum()), 1))


def _padded(kernel: Tensor, sides: Sequence[int]) -> Tensor:
    """With zeros, round the same centre."""
    margins = []
    for own, side in zip(reversed(kernel.shape), reversed(sides), strict=True):
        before = side // 2 - own // 2
        margins += [before, side - own - before]
    return F.pad(kernel, margins)


def _cropped(kernels: Tensor, size: Sequence[int]) -> Tensor:
    """Without the margins that hold next to no weight, or reach further than the image is wide."""
    given, reaches = tuple(kernels.shape[1:]), reaches_of(kernels, len(size), _NEGLIGIBLE)
    kernels = cropped_to(kernels, np.minimum(reaches, np.subtract(size, 1)).tolist())
    if kernels.shape[1:] != given:
        record_finding("kernel", f"cropped the kernel from {given} to {tuple(kernels.shape[1:])}")
    if not (kernels.flatten(1).sum(1) > 0).all():
        raise ValueError(f"the kernel has no weight within the image's size, {tuple(size)}")
    return kernels
