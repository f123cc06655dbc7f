"""`torchgsr.denoise`."""

from typing import Any

from .._core.context import Callback, Image, Options
from .._denoise import denoising
from .._denoise.tiled import TiledDenoising
from .._inpaint import inpainting
from .._inputs.dtypes import rounding_warning
from .._inputs.images import as_batch
from .._measure.preparing import prepare
from .._measure.unread import can_stay_unread, unread
from .._recording.recorder import record_denoising
from .._settings import Settings
from .._tiles.arrays import needs_tiles, restore_array
from .._tiles.tiler import Tiler
from .._torch.entry import entry

TILED_DENOISING = TiledDenoising(inpainting.inpaint)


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
    out: Any = None,
    device: Any = None,
) -> Image:
    """Remove noise from an image: a camera's, a microscope's, a scanner's or white noise.

    Args:
        image: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; a NumPy array `(H, W)` or
            `(H, W, C)`; or a PIL image. It may be complex, or a masked array. It is never changed.
            Other sliceable arrays, such as memory maps, h5py and Zarr, are read in tiles. A Dask
            array gives a lazy Dask array, and xarray keeps its labels. Axes that have names go by
            those.
        sigma: `None` measures each image's noise, and a `NoiseModel` says what it is. Numbers are
            the standard deviation of white noise in the image's own units: 25 for uint8, 25/255 for
            a 0 to 1 float. A list or `(B,)` tensor is per image, `(H, W)` is a noise map, and a 4-D
            tensor broadcasts against `(B, C, H, W)`. Too large a value smooths texture away, and
            too small a one leaves blotches. In a complex image it is that of each part.
        preset: `"fast"`, `"balanced"` or `"best"`; `"paper"` or `"paper-nnm"` for the published
            method; a `Settings`; or the `plan` of a report from `explain`. Under white noise each
            of the first three is several times slower than the one before, and a little better.
            Under a camera's noise the first two are the same, and `"best"` gains little or nothing.
        backend: `"auto"`, `"numba"`, `"triton"`, `"matmul"`, `"eigh"` or `"svd"`. It decides the
            speed, not the result.
        progress: Show a progress bar, in a terminal or a notebook.
        data_range: The value of white, from which the paper's presets choose their settings. By
            default 1 for floats and the dtype's maximum for integers. The others ignore it.
        callback: Called after each pass with the estimate so far, in the form of the result.
        channel_axis: The channel axis, if it is not the default one for the image's type.
        hot_pixels: Detect impulse noise and inpaint it: hot and dead pixels, fireflies, and salt
            and pepper up to 20 %. It is off by default, since faint stars look the same.
        out: An array of the input's shape to write the result to, a tile at a time.
        device: Where to do the work, such as `"cuda"`. By default it is where the image is.

    Returns:
        An image of the input's type, shape, dtype and device. Floats are not clamped; integers are
            rounded and saturated. Gradients flow to `image` and `sigma`.

    Examples:
        >>> noisy = torch.poisson(50 * torch.linspace(0.2, 1, 48).expand(3, 48, 48)) / 50
        >>> torchgsr.denoise(noisy).shape
        torch.Size([3, 48, 48])
    """
    options = Options(preset, backend, progress, callback, data_range, hot_pixels, device)
    return denoise_any(image, "image", sigma, options, channel_axis, out)  # type: ignore[no-any-return]


def denoise_any(image: Any, content: str, sigma: Any, options: Options, axis: Any, out: Any) -> Any:
    if needs_tiles(image, out):
        return restore_array(Tiler(TILED_DENOISING, options, content, sigma), image, axis, out)
    batch = as_batch(image, content, axis).to(options.device)
    if can_stay_unread(batch, sigma, options):
        signal = unread(batch, sigma, options.kept_decisions)
    else:
        signal = prepare(batch, sigma, options.hot_pixels)
    if not len(batch.pixels):
        return batch.give_back(batch.pixels.clone())
    with options.context(batch) as context:
        result = denoising.denoise(signal, context, inpainting.inpaint)
        record_denoising(signal, result, context, batch.stored_as)
        if loss := rounding_warning(result, batch.stored_as):
            context.warn(loss)
    return batch.give_back(result)
