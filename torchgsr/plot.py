"""Pictures for notebooks. This needs matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

from ._inputs.images import as_batch
from ._sample import PHOTOGRAPH
from .metrics import psnr

__all__ = ["compare", "sample_image"]

_INCHES = 2.1


def sample_image() -> Tensor:
    """NASA's public-domain portrait of Eileen Collins, `(3, 320, 320)` from 0 to 1."""
    from .io import read_image

    return read_image(PHOTOGRAPH) / 255


def compare(
    images: Mapping[str, Any],
    reference: Any = None,
    *,
    zoom: tuple[int, int, int] | None = None,
    data_range: float | None = None,
) -> Figure:
    """Images side by side on one scale, with sharp pixels.

    Args:
        images: From titles to anything that `denoise` takes. Of a batch the first is shown, and of
            channels other than grey or RGB their mean.
        reference: The true image. It is shown last, and the titles give the PSNR against it.
        zoom: `(top, left, side)` of a square that is enlarged in a second row.
        data_range: The value of white, as for `metrics.psnr`.

    Returns:
        The figure. A notebook shows it as a cell's value, and a script can save it.
    """
    panels = [(_title(name, image, reference, data_range), image) for name, image in images.items()]
    panels += [] if reference is None else [("reference", reference)]
    rows = 1 if zoom is None else 2
    size = _INCHES * len(panels), _INCHES * rows + 0.3
    figure, axes = pyplot.subplots(
        rows, len(panels), figsize=size, squeeze=False, layout="constrained"
    )
    pyplot.close(figure)  # Otherwise a notebook shows it twice.
    for column, (title, image) in zip(axes.T, panels, strict=True):
        batch = as_batch(image)
        pixels = (batch.pixels[0, :, 0].detach().cpu() / (data_range or batch.data_range)).clamp(
            0, 1
        )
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


def _title(name: str, image: Any, reference: Any, data_range: float | None) -> str:
    if reference is None or as_batch(image).pixels.shape != as_batch(reference).pixels.shape:
        return name
    scores = psnr(image, reference, data_range)
    first = scores.detach().flatten()[0] if isinstance(scores, Tensor) else scores
    return f"{name}, {first:.2f} dB"
