"""`torchgsr.inpaint`."""

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .._core.context import Callback, Context, Image, Options
from .._denoise.grain import with_grain
from .._inpaint import inpainting
from .._inpaint.checks import check_filling
from .._inputs.images import Batch, as_batch
from .._inputs.masks import as_mask
from .._inputs.sigma import check_channels
from .._inputs.values import check_values
from .._measure.preparing import as_signal
from .._measure.signal import Signal
from .._settings import Settings
from .._torch.entry import entry
from ..ops._statistics import saturated


@entry
def inpaint(
    image: Image,
    mask: Any,
    *,
    sigma: Any = 0.0,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    data_range: float | None = None,
    callback: Callback | None = None,
    channel_axis: int | None = None,
) -> Image:
    """Fill in missing pixels: scattered ones, text, scratches, small blocks or a colour mosaic.

    Edges and texture are carried into holes up to about 12 pixels across. The middle of a wider
    hole is only filled smoothly. The other keywords are as for `denoise`.

    Args:
        image: As for `denoise`. Values under a hole are ignored, NaN included. What a masked array
            hides is filled too.
        mask: Non-zero where the image is **observed**. `(H, W)`, or the image's shape for a mask
            per channel or per image.
        sigma: The noise in the observed pixels, in the forms that `denoise` takes.
            With 0 they come back exactly.

    Returns:
        An image of the input's type, shape, dtype and device.

    Examples:
        >>> image, observed = torch.rand(32, 32), torch.rand(32, 32) > 0.3
        >>> filled = torchgsr.inpaint(image * observed, observed)
        >>> filled[observed].equal(image[observed])
        True
    """
    options = Options(preset, backend, progress, callback, data_range)
    return inpaint_images(as_batch(image, "image", channel_axis), mask, sigma, options)  # type: ignore[no-any-return]


def inpaint_images(batch: Batch, mask: Any, sigma: Any, options: Options) -> Any:
    pixels, observed = batch.pixels, as_mask(mask, batch)
    signal = as_signal(batch, sigma)
    if signal.model:
        check_channels(signal.model, pixels.shape[1])
    observed = observed if batch.observed is None else observed & batch.observed
    hint = " outside the holes; set the mask to zero there"
    usable = check_values(pixels, signal.model or signal.sigma, observed, hint)
    assert usable is not None

    def give_back(result: Any) -> Any:
        result = saturated(result)
        if usable is not observed:  # No-data values that the mask keeps, stay.
            result = result.where(usable | ~observed, pixels)
        given = batch.give_back(result)
        return given.data if isinstance(given, np.ma.MaskedArray) else given

    if not len(pixels):
        return give_back(pixels.clone())

    def filled(given: Signal, context: Context) -> Tensor:
        return check_filling(pixels, usable, inpainting.inpaint(given, context), context)

    with options.context(batch, give_back) as context:
        return give_back(with_grain(replace(signal, observed=usable), context, filled))
