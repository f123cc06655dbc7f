"""`torchgsr.deblur`, `torchgsr.deblur_volume` and `torchgsr.estimate_blur`."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._blind.estimation import Estimate, check_size_for_search, estimate_kernel
from .._blind.shapes import with_radius
from .._core.context import Callback, Image, Options
from .._deblur.blind import BlindDeblurring
from .._deblur.deblurring import Deblurring, EachImage
from .._deblur.kernel import cleaned
from .._deblur.layout import as_kernels, in_named_order
from .._deblur.tiled import TiledDeblurring
from .._inputs.dtypes import rounding_warning, saturation_warning
from .._inputs.images import Batch, array_batch, as_batch
from .._inverse.kernels import FOR_A_3D_PSF
from .._measure.preparing import prepare
from .._measure.signal import Piece
from .._settings import Settings
from .._tiles.arrays import needs_tiles, restore_source
from .._tiles.libraries import is_dask
from .._tiles.source import Source
from .._tiles.tiler import Copying, TiledTask, Tiler
from .._torch.entry import entry

_PADDINGS = "auto", "reflect", "circular"
_SEARCHED_SIDE = 3072  # Pixels a side, of an array that is read in tiles.


@entry
def deblur(
    image: Image,
    kernel: Any = None,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    channel_axis: int | None = None,
    padding: str = "auto",
    out: Any = None,
    device: Any = None,
) -> Image:
    """Undo a blur: camera shake, defocus, or a telescope's or a microscope's PSF.

    The result is checked as that of `restore` is. The other keywords are as for `denoise`.

    Args:
        image: Anything that `denoise` takes. Large arrays are read in tiles, and a Dask array gives
            a lazy one. Alpha and no-data pixels come back as they are.
        kernel: `None` finds each image's, as `estimate_blur` does. An image that is sharp, or that
            no one kernel explains, then comes back as it is, with a warning. Otherwise it is the
            picture of a point: `(h, w)`, one for each channel, or `(B, 1, h, w)` for a batch. It
            may be in counts, on a camera's pedestal with its noise, off centre, with its origin in
            a corner as for an FFT, or as large as the image. The logger `torchgsr.kernel` says what
            was done to it. One that requires a gradient is only scaled to sum to 1.
        sigma: The noise, as for `denoise`. `None` measures it.
        padding: `"reflect"` assumes nothing about the scene beyond the borders. `"circular"` is for
            an image that wraps round, as a simulated one often does. `"auto"` takes that if the
            image's opposite edges match.

    Returns:
        An image of the input's type, shape, dtype and device, and of its brightness. If neither the
            input nor the kernel has negative values, nor has the result.

    Examples:
        >>> box = torch.ones(5, 5)
        >>> blurred = torchgsr.operators.Blur(box / 25).A(torchgsr.plot.sample_image()[:, :32, :32])
        >>> torchgsr.deblur(blurred, box, preset="fast").shape
        torch.Size([3, 32, 32])
    """
    _check_is_image(image)
    options = Options(preset, backend, progress, callback, device=device)
    return _deblur(image, "image", kernel, sigma, padding, options, channel_axis, out)  # type: ignore[no-any-return]


@entry
def estimate_blur(
    image: Any, *, backend: str = "auto", channel_axis: int | None = None, device: Any = None
) -> Any:
    """Find the camera shake or the defocus that blurred a photograph.

    The keywords are as for `denoise`.

    Args:
        image: Anything that `deblur` takes, of at least 64 pixels a side. The blur may span a fifth
            of its shorter side, and up to 200 pixels.

    Returns:
        The kernel that `deblur` would use: `(k, k)` for an odd `k`, summing to 1. A batch gives
            `(B, 1, k, k)`. A tensor gives a tensor on its device, and anything else an array.
            If the image is sharp, or no one kernel explains it, that is one point, with a warning.

    Examples:
        >>> shake = torchgsr.operators.Blur(torch.eye(7) / 7)
        >>> kernel = torchgsr.estimate_blur(shake.A(torchgsr.plot.sample_image()[:, :128, 64:192]))
        >>> round(kernel.sum().item(), 3)
        1.0
    """
    _check_is_image(image)
    options = Options("fast", backend, device=device)
    if needs_tiles(image, None):
        source = Source.of(image, "image", channel_axis)
        return _estimate_for_source(source, options).kernel.cpu().numpy()
    batch = as_batch(image, "image", channel_axis)
    found = [one.kernel for one in _estimates(batch.to(device), options)]
    radius = max((len(one) // 2 for one in found), default=0)
    kernels = (
        torch.stack([with_radius(one, radius) for one in found]) if found else torch.ones(0, 1, 1)
    )
    kernels = (kernels[:, None] if "B" in batch.axes else kernels[0]).to(batch.pixels.device)
    return kernels if isinstance(image, Tensor) else kernels.numpy()


def _estimates(batch: Batch, options: Options) -> list[Estimate]:
    check_size_for_search(batch.pixels.shape[-2:])
    signal = prepare(batch, inspect=False)
    with options.context(batch) as context:
        images = (signal.take([Piece(number)]) for number in range(len(batch.pixels)))
        return [estimate_kernel(one, context) for one in images]


def _estimate_for_source(source: Source, options: Options) -> Estimate:
    """From the middle of an array that may not fit in memory."""
    starts = (max(side - _SEARCHED_SIDE, 0) // 2 for side in source.size)
    middle = source.read(tuple(slice(start, start + _SEARCHED_SIDE) for start in starts))
    # The GPUs that a Dask array is meant for need not be on this machine.
    batch = array_batch(middle, "DHWC", "image").to(
        None if is_dask(source.array) else options.device
    )
    return _estimates(batch, replace(options, progress=False, callback=None))[0]


def _check_is_image(image: Any) -> None:
    if getattr(image, "ndim", 0) > 4 - isinstance(image, np.ndarray):
        raise ValueError(
            f"deblur takes images, got shape {tuple(image.shape)}; pass a batch as a (B, C, H, W) "
            f"tensor or, {FOR_A_3D_PSF}"
        )


@entry
def deblur_volume(
    volume: Image,
    psf: Any,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    channel_axis: int | None = None,
    padding: str = "auto",
    out: Any = None,
    device: Any = None,
) -> Image:
    """Deconvolve a microscope's stack with its 3-D point spread function.

    The other arguments are as for `deblur`.

    Args:
        volume: Anything that `denoise_volume` takes.
        psf: `(d, h, w)`, or one for each channel, on voxels of the same size as the volume's. It is
            taken as it comes, as the kernel of `deblur` is, so a stack of one bead will do.

    Returns:
        A volume of the input's type, shape, dtype and device. Deconvolution makes points many
            times brighter, so pass floats if integers would saturate.

    Examples:
        >>> psf, ramp = torch.ones(3, 3, 3), torch.linspace(1, 2, 16).expand(8, 16, 16)
        >>> torchgsr.deblur_volume(ramp, psf, 0.01, preset="fast").shape
        torch.Size([8, 16, 16])
    """
    if psf is None:
        raise ValueError("a volume's PSF cannot be estimated; pass psf, such as a stack of a bead")
    options = Options(preset, backend, progress, callback, device=device)
    return _deblur(volume, "volume", psf, sigma, padding, options, channel_axis, out)  # type: ignore[no-any-return]


def _has_one_for_each_image(kernel: Any, image: Any) -> bool:
    is_batch = isinstance(image, Tensor) and image.ndim == 4 and len(image) > 1
    return is_batch and isinstance(kernel, Tensor) and kernel.shape[:-2] == (len(image), 1)


def _deblur(
    image: Any,
    content: str,
    kernel: Any,
    sigma: Any,
    padding: str,
    options: Options,
    axis: int | None,
    out: Any,
) -> Any:
    if padding not in _PADDINGS:
        raise ValueError(f"padding must be 'auto', 'reflect' or 'circular', got {padding!r}")
    options.warn_of_grain("deblur")
    if needs_tiles(image, out):
        source = Source.of(image, content, axis)
        kernel = in_named_order(kernel, source.axes)
        tiler = deblurring_tiler(source, kernel, sigma, options, padding)
        return restore_source(tiler, source, image, out)
    batch = as_batch(image, content, axis).to(options.device)
    if kernel is None:
        return deblur_batch(batch, BlindDeblurring(padding), sigma, options)
    kernel = in_named_order(kernel)
    _, channels, *size = batch.pixels.shape
    parts = 1 + batch.is_complex

    def task(own: Any) -> Deblurring:
        return _deblurring(own, padding, content, size, channels // parts, batch.is_complex)

    if content == "image" and _has_one_for_each_image(kernel, image):
        return deblur_batch(batch, EachImage([task(one) for one in kernel]), sigma, options)
    return deblur_batch(batch, task(kernel), sigma, options)


def deblur_batch(
    batch: Batch, deblurring: Deblurring | BlindDeblurring | EachImage, sigma: Any, options: Options
) -> Any:
    if isinstance(deblurring, BlindDeblurring):
        check_size_for_search(batch.pixels.shape[-2:])
    with torch_on_one_thread():
        signal = prepare(batch, sigma, inspect=False)
    if not len(batch.pixels):
        return batch.give_back(batch.pixels.clone())
    with options.context(batch) as context:
        result = deblurring.run(signal, context)
        stored_as = batch.stored_as
        if loss := saturation_warning(result, batch.pixels, stored_as):
            context.warn(loss)
        if loss := rounding_warning(result, stored_as):
            context.warn(loss)
    return batch.give_back(result)


def deblurring_tiler(
    source: Source, kernel: Any, sigma: Any, options: Options, padding: str = "auto"
) -> Tiler:
    content, is_complex = source.content, source.dtype.kind == "c"
    task: TiledTask
    if kernel is not None:
        own = _deblurring(kernel, padding, content, source.size, source.channels, is_complex)
        task = TiledDeblurring.of(own, source)
    elif len((found := _estimate_for_source(source, options)).kernel) > 1:
        own = Deblurring(found.kernel[None], padding, found.least_sigma, may_be_negative=is_complex)
        task = TiledDeblurring.of(own, source)
    else:
        task = Copying()
    return Tiler(task, options, content, sigma, inspects=False, counts_halos=content == "volume")


def _deblurring(
    kernel: Any, padding: str, content: str, size: Any, channels: int, is_complex: bool
) -> Deblurring:
    dims = 3 if content == "volume" else 2
    kernels = cleaned(as_kernels(kernel, dims, channels), size[-dims:])
    if is_complex and len(kernels) > 1:  # For the real parts, and then the imaginary ones.
        kernels = kernels.repeat(2, *[1] * dims)
    return Deblurring(kernels, padding, may_be_negative=is_complex)
