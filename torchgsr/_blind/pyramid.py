"""From an image to the crop, at each scale, that its blur is estimated on."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._core.context import Context
from .._denoise.denoising import denoise_analysed
from .._inverse.unmeasured import dilated
from .._measure.analysis import Analysis
from .._measure.sampling import crops_of
from .._measure.signal import Signal
from .._noise.estimator import measure_noise
from .._noise.levels import white_level
from .._recording.place import NOWHERE
from .._settings import Settings
from ..ops._borders import find_borders
from ..ops._device import read
from ..ops._local import repeated
from ..ops._pyramid import fill_holes
from ..ops._statistics import Units
from .crop import Crop

_NOISY = 0.25  # A crop is denoised if its noise is over this share of its gradients.
_RIM = 3  # Pixels. Cameras, scanners and resizing all leave lines at the borders.
_NEARLY_WHITE = 0.015  # Of the range, from its top. A JPEG scatters clipped values.
_FEWEST_CLIPPED = 5  # Pixels.
_BACKGROUND = 0.25  # If this share of the pixels is white, they are a background, and not clipped.
_LEAST_BOX = 56  # Pixels a side.
_MOST_BORDER = 0.5  # Of the pixels. A larger area of one value is a background.
_MOST_BORDER_PIXELS = 2**20  # Pixels in which borders are looked for.


@dataclass(frozen=True)
class Pyramid:
    whole: Crop
    context: Context  # For denoising them.

    @classmethod
    def of(cls, colours: Tensor, observed: Tensor | None, context: Context) -> "Pyramid":
        """From `(1, C, 1, H, W)`, with guesses in its holes."""
        whole = _luma(colours, observed)
        pixels = whole.pixels[None, None, None]
        sample = crops_of(Signal(pixels, torch.float32), slice(None)).images
        level = read(white_level(sample, measure_noise(sample, torch.float32)).mean())
        quiet = Context(Settings("fast"), context.backend, context.dtype)
        return cls(whole._replace(sigma=level), quiet)

    def at(self, scale: float) -> Crop:
        crop = self.whole.reduced(scale).best_part()
        if not crop.sigma > _NOISY * read(crop.pixels.diff().std()):
            return crop
        pixels = crop.pixels[None, None, None]
        signal = Signal(pixels, self.context.dtype, pixels.new_full((1,) * 5, crop.sigma))
        denoised = denoise_analysed(Analysis.of(replace(signal, place=NOWHERE)), self.context)
        return crop._replace(denoised=denoised[0, 0, 0].to(pixels))


def _luma(colours: Tensor, observed: Tensor | None) -> Crop:
    inside = (..., slice(_RIM, -_RIM), slice(_RIM, -_RIM))
    units = Units.of(colours, torch.float32)
    colours = units.apply(colours.detach()[inside])
    missing = _borders(colours)
    if observed is not None:
        missing |= ~observed[inside][0, :, 0].all(0)
    box = _box_round(~missing)
    luma = colours[0, :, 0].mean(0)[box]
    # Clipping gives a light's streak a sharp outline, which would pass for a sharp scene.
    usable = ~dilated(missing[box] | _clipped(colours[0, :, 0, box[0], box[1]]), _RIM)
    if not (is_whole := read(usable.all() | ~usable.any())):
        luma = fill_holes(luma[None, None, None], usable[None, None, None])[0, 0, 0]
    std = read(luma.std()) + 1e-20
    unit = std * read(units.scale.squeeze())
    return Crop((luma - luma.mean()) / std, unit, 0.0, None if is_whole else usable)


def _box_round(marks: Tensor) -> tuple[slice, ...]:
    """All of the frame, if that box is too small to search."""
    rows, cols = (np.flatnonzero(read(marks.any(dim))) for dim in (1, 0))
    if min(len(rows), len(cols)) < _LEAST_BOX:
        return slice(None), slice(None)
    return slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)


def _clipped(colours: Tensor) -> Tensor:
    """Highlights that pile up at the top of the range, unless they are a white background."""
    low, high = torch.aminmax(colours)
    brightest = colours.amax(0)
    top, near = (brightest > high.lerp(low, n * _NEARLY_WHITE) for n in (1, 3))
    is_piled_up = top.sum() > (near & ~top).sum() + _FEWEST_CLIPPED
    return top & is_piled_up & (top.float().mean() < _BACKGROUND)


def _borders(colours: Tensor) -> Tensor:
    """A frame that was added has sharp edges, whatever the blur."""
    height, width = colours.shape[-2:]
    step = int((height * width / _MOST_BORDER_PIXELS) ** 0.5) + 1
    borders = find_borders(colours[..., ::step, ::step])[0, 0, 0]
    borders = dilated(borders, 2) & (borders.float().mean() < _MOST_BORDER)
    return repeated(borders, step)[:height, :width]
