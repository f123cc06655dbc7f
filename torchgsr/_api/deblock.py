"""`torchgsr.deblock`."""

from typing import Any

from .._core.context import Callback, Image, Options
from .._inputs.alpha import find_alpha
from .._inputs.dtypes import check_finite
from .._inputs.images import EXTRAS, Batch, as_batch, is_pil
from .._inputs.jpeg import as_coding, coding_in
from .._inverse import deblocking
from .._measure.signal import Signal
from .._settings import Settings
from .._torch.entry import entry
from ..ops._device import has_values
from ..ops._jpeg import Coding


@entry
def deblock(
    image: Image,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    data_range: float | None = None,
    callback: Callback | None = None,
    channel_axis: int | None = None,
) -> Image:
    """Remove the blocks, ringing and colour bleeding of a decoded JPEG.

    The result still agrees with the file: only what quantisation left open is changed. A tensor
    from `read_image` and an image from `PIL.Image.open` bring the file's tables. For other images
    they are estimated from the pixels, which survives cropping and turning, but not resizing. An
    image that shows none comes back as it is, with a warning.
    The other keywords are as for `denoise`.

    Args:
        image: Grey or RGB, in any form that `denoise` takes.
        data_range: The value of white. By default the dtype's maximum for integers, and for floats
            1, or 255 if they go above 2.

    Returns:
        An image of the input's type, shape, dtype and device.

    Examples:
        >>> image = torchgsr.io.read_image("photos/a.jpg")
        >>> torchgsr.deblock(image).dtype
        torch.uint8
    """
    options = Options(preset, backend, progress, callback, data_range)
    batch, extras = as_batch(image, "image", channel_axis), getattr(image, EXTRAS, None)
    stored = coding_in(image) if is_pil(image) else extras and extras[0][1].get("coding")
    return deblock_batch(batch, as_coding(stored), options)  # type: ignore[no-any-return]


def deblock_batch(batch: Batch, coding: Coding | None, options: Options) -> Any:
    options.warn_of_grain("deblock")
    pixels = batch.pixels
    channels = pixels.shape[1] - (pixels.shape[1] in (2, 4) and all(find_alpha(batch)))
    if channels not in (1, 3) or batch.is_complex:
        raise ValueError(f"deblock takes grey or RGB images, got {channels} channels")
    check_finite(pixels)
    if not (len(pixels) and has_values(pixels)):
        return batch.give_back(pixels.clone())
    is_bytes = batch.data_range not in (255, 65535) and pixels.max() > 2
    scale = 255 / (options.data_range or (255 if is_bytes else batch.data_range))
    has_alpha = (channels < pixels.shape[1],) * len(pixels)
    signal = Signal(pixels, batch.work_dtype, has_alpha=has_alpha)
    with options.context(batch) as context:
        return batch.give_back(deblocking.deblock(signal, coding, scale, context))
