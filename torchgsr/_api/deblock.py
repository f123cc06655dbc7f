"""`torchgsr.deblock`."""

from typing import Any

import torch
from torch import Tensor

from .._inputs.alpha import find_alpha
from .._inputs.dtypes import check_finite
from .._inputs.images import EXTRAS, Batch, as_batch, is_pil
from .._inputs.jpeg import as_coding, coding_in
from .._inputs.warning import warn
from .._noise.jpeg_tables import estimate_coding, fits
from .._presets.tuned import annealing
from .._settings import Settings
from .._solvers import restoration
from .._solvers.job import Job
from .._solvers.terms.intervals import QuantisationIntervals
from ..ops._device import has_values
from ..ops._jpeg import Coding
from .entry import entry
from .running import Callback, Image, Options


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

    Args:
        image: Grey or RGB, in any form that `denoise` takes.
        preset: As for `denoise`.
        backend: As for `denoise`.
        progress: As for `denoise`.
        data_range: The value of white. By default the dtype's maximum for integers, and for floats
            1, or 255 if they go above 2.
        callback: As for `denoise`.
        channel_axis: As for `denoise`.

    Returns:
        An image of the input's type, shape, dtype and device.

    Examples:
        >>> image = torchgsr.io.read_image("photos/a.jpg")
        >>> torchgsr.deblock(image).dtype
        torch.uint8
    """
    options = Options.checked(preset, backend, progress, callback, data_range)
    batch, extras = as_batch(image, "image", channel_axis), getattr(image, EXTRAS, None)
    stored = coding_in(image) if is_pil(image) else extras and extras[0][1].get("coding")
    return deblock_batch(batch, as_coding(stored), options)  # type: ignore[no-any-return]


def deblock_batch(batch: Batch, coding: Coding | None, options: Options) -> Any:
    pixels = batch.pixels
    channels = pixels.shape[1] - (pixels.shape[1] in (2, 4) and all(find_alpha(batch)))
    if channels not in (1, 3) or batch.is_complex:
        raise ValueError(f"deblock takes grey or RGB images, got {channels} channels")
    check_finite(pixels)
    if not (len(pixels) and has_values(pixels)):
        return batch.give_back(pixels.clone())
    is_bytes = batch.data_range not in (255, 65535) and pixels.max() > 2
    scale = 255 / (options.data_range or (255 if is_bytes else batch.data_range))
    results = list((scale * pixels[:, :channels]).split(1))

    def whole(number: int, x: Tensor) -> Tensor:
        colour = torch.cat([*results[:number], x, *results[number + 1 :]]) / scale
        return torch.cat([colour, pixels[:, channels:]], 1)

    with options.job(batch, batch.give_back) as job:
        for number, y in enumerate(results):  # Each may have tables of its own.
            part = job.part(1 / len(results), lambda x, number=number: whole(number, x))  # type: ignore[misc]
            results[number] = _deblock(y, coding, part)
    return batch.give_back(whole(0, results[0]))


def _deblock(y: Tensor, coding: Coding | None, job: Job) -> Tensor:
    coding = coding if coding and fits(coding, y) else estimate_coding(y)
    if coding is None:
        warn(
            "no JPEG quantisation shows in this image, so it comes back as it is; pass what "
            "read_image or PIL.Image.open gives for the file, before any resizing or editing"
        )
        job.observer.skip_the_rest()
        return y
    schedule = annealing(job.settings, "deblock", y.shape[1] > 1)
    return restoration.restore(QuantisationIntervals(y, coding), schedule, job)
