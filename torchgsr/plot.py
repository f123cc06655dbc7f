"""Pictures for notebooks. This needs matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from ._files.extras import require
from ._inputs.compared import as_compared, shape_of, values_of
from ._noise.model import NoiseModel
from ._sample import PHOTOGRAPH
from ._settings import Settings
from .metrics import psnr

__all__ = ["compare", "explore", "noise_model", "sample_image"]

_INCHES = 2.1


def sample_image() -> Tensor:
    """NASA's public-domain portrait of Eileen Collins, `(3, 320, 320)` from 0 to 1.

    Examples:
        >>> torchgsr.plot.sample_image().shape
        torch.Size([3, 320, 320])
    """
    from .io import read_image

    return read_image(PHOTOGRAPH) / 255


def compare(
    images: Mapping[str, Any],
    reference: Any = None,
    *,
    zoom: tuple[int, int, int] | None = None,
    data_range: float | None = None,
    content: str = "image",
) -> Figure:
    """Images side by side on one scale, with sharp pixels.

    Args:
        images: From titles to anything that `denoise` takes. Of a batch the first is shown, of a
            volume or a clip the middle plane, of a complex image the magnitude, and of channels
            other than grey or RGB their mean.
        reference: The true image. It is shown last, and the titles give the PSNR against it.
        zoom: `(top, left, side)` of a square that is enlarged in a second row.
        data_range: The value of white, as for `metrics.psnr`.
        content: As for `metrics.psnr`.

    Returns:
        The figure. A notebook shows it as a cell's value, and a script can save it.

    Examples:
        >>> image = torchgsr.plot.sample_image()
        >>> figure = torchgsr.plot.compare({"dark": image / 2}, reference=image)
    """
    panels = [
        (_title(name, image, reference, data_range, content), image)
        for name, image in images.items()
    ]
    panels += [] if reference is None else [("reference", reference)]
    rows = 1 if zoom is None else 2
    size = _INCHES * len(panels), _INCHES * rows + 0.3
    figure, axes = pyplot.subplots(rows, len(panels), squeeze=False, layout="constrained")
    figure.set_size_inches(size)
    pyplot.close(figure)  # Otherwise a notebook shows it twice.
    for column, (title, image) in zip(axes.T, panels, strict=True):
        batch = as_compared(image, content)
        planes, white = values_of(batch, batch.pixels.dtype)[0], data_range or batch.data_range
        plane = planes[:, planes.shape[1] // 2].detach().cpu()
        pixels = ((plane.abs() if batch.is_complex else plane) / white).clamp(0, 1)
        shown = pixels.permute(1, 2, 0) if len(pixels) == 3 else pixels.mean(0)
        for axis in column:
            axis.imshow(shown.numpy(), cmap="gray", vmin=0, vmax=1)
            axis.set_axis_off()
        column[0].set_title(title, fontsize=9, parse_math=False)
        if zoom is not None:
            top, left, side = zoom[0] - 0.5, zoom[1] - 0.5, zoom[2]
            column[0].add_patch(Rectangle((left, top), side, side, fill=False, color="yellow"))
            column[1].set(xlim=(left, left + side), ylim=(top + side, top))
            column[1].images[0].set_interpolation("nearest")
    return figure


def explore(
    image: Any,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    content: str | None = None,
    channel_axis: int | None = None,
    device: Any = None,
) -> Any:
    """An interactive view of denoising, for a notebook. It needs the `explore` extra.

    The noise is measured once, on the whole image. The sliders then redo only the crop in view. A
    click on the overview moves the view, and a click in the view shows that pixel's group.

    Args:
        image: Anything that `denoise`, `denoise_video` or `denoise_volume` takes.
        sigma: `None`, a number or a `NoiseModel`, as for `denoise`.
        preset: Where the sliders start.
        content: `"image"`, `"video"` or `"volume"`. By default a stack is taken for a volume, and a
            `(B, C, H, W)` tensor for a batch of images.
        channel_axis: As for `denoise`.
        device: As for `denoise`.

    Returns:
        A widget, which a notebook shows as a cell's value. Its `settings` are the sliders', its
            `code` is the line that applies them to the whole, and `sliders` has each one by name.

    Examples:
        >>> noisy = torchgsr.plot.sample_image()[:, :64, :64] + 0.1 * torch.randn(3, 64, 64)
        >>> view = torchgsr.plot.explore(noisy, preset="fast")
        >>> view.sliders["grain"].value = 0.25
        >>> view.code
        "torchgsr.denoise(image, preset=torchgsr.Settings('fast', grain=0.25))"
    """
    require("ipywidgets", "explore", "plot.explore")
    from ._explorer.viewport import Viewport
    from ._explorer.widget import Explorer

    return Explorer(Viewport(image, sigma, preset, content, channel_axis, device))


def noise_model(model: NoiseModel) -> Figure:
    """Draw a model: each channel's level against brightness, and the noise's spectrum.

    Args:
        model: From `estimate_noise`, or from one of `NoiseModel`'s constructors.

    Examples:
        >>> figure = torchgsr.plot.noise_model(torchgsr.NoiseModel.poisson_gaussian(2, 1))
    """
    figure, (curves, spectra) = pyplot.subplots(1, 2, figsize=(7.5, 3), layout="constrained")
    pyplot.close(figure)
    is_rgb = len(model.levels) == 3
    for channel, knots in enumerate(model.brightness):
        brightness = np.linspace(knots[0], knots[-1], 100)
        colour = "rgb"[channel] if is_rgb else None
        curves.plot(brightness, model.level(brightness)[channel], color=colour)
    curves.set(xlabel="Brightness", ylabel="Standard deviation", ylim=(0, None))
    for channel, power in enumerate(model.spectrum):
        power = power if power.size > 1 else np.full((2, 2), power.item())
        radii = np.hypot(np.fft.fftfreq(len(power))[:, None], np.fft.fftfreq(power.shape[1]))
        rings = (radii * 16).round().astype(int).ravel()
        sizes = np.bincount(rings)
        means = np.bincount(rings, power.ravel())[sizes > 0] / sizes[sizes > 0]
        label = ("luma", "chroma 1", "chroma 2")[channel] if is_rgb else None
        spectra.plot(np.flatnonzero(sizes) / 16, np.sqrt(means), label=label)
    spectra.set(xlabel="Cycles a pixel", ylabel="Amplitude over white noise's", ylim=(0, None))
    if is_rgb:
        spectra.legend()
    figure.suptitle(str(model).capitalize(), fontsize=9)
    return figure


def _title(name: str, image: Any, reference: Any, data_range: float | None, content: str) -> str:
    if reference is None:
        return name
    if shape_of(as_compared(image, content)) != shape_of(as_compared(reference, content)):
        return name
    scores = psnr(image, reference, data_range, content=content)
    first = scores.detach().flatten()[0] if isinstance(scores, Tensor) else scores
    return f"{name}, {first:.2f} dB"
