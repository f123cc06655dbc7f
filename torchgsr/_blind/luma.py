"""From an image to the one plane that its blur is estimated on."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._borders import find_borders
from ..ops._device import read
from ..ops._statistics import MEDIAN_SQUARE, Units, median, sample
from .window import Window

_RIM = 3  # Pixels. Cameras, scanners and resizing all leave lines at the borders.
_NEARLY_WHITE = 0.99  # Of the range. A JPEG scatters clipped values.
_LEAST_CLIPPED = 1e-4  # Of the pixels. A few are always at the top.
_MOST_BORDER = 0.5  # More of one value is a background.
_MOST_SEARCHED = 2**20  # Pixels in which borders are looked for.


def luma_of(colours: Tensor, observed: Tensor | None) -> Window:
    """From `(1, C, 1, H, W)`, with guesses in its holes."""
    inside = (..., slice(_RIM, -_RIM), slice(_RIM, -_RIM))
    colours = colours.detach()
    colours = Units.of(colours, torch.float32).apply(colours[inside])
    luma, (low, high) = colours[0, :, 0].mean(0), torch.aminmax(colours)
    is_clipped = (colours[0, :, 0] > low.lerp(high, _NEARLY_WHITE)).any(0)
    is_clipped &= is_clipped.sum() > _LEAST_CLIPPED * luma.numel()
    is_missing = _borders(colours)
    if observed is not None:
        is_missing |= ~observed[inside][0, :, 0].all(0)
    unknown = torch.stack([is_missing, is_clipped])
    luma = (luma - luma.mean()) / (luma.std() + 1e-20)
    # Second differences along both axes multiply the level of white noise by 6.
    finest = sample(luma.diff(2, dim=0).diff(2, dim=1)[None, None] / 6).flatten()
    sigma = read(median(finest.square()) / MEDIAN_SQUARE) ** 0.5
    return Window(luma, sigma, unknown if read(unknown.any()) else None)


def _borders(colours: Tensor) -> Tensor:
    """A frame that was added has sharp edges, whatever the blur."""
    height, width = colours.shape[-2:]
    step = int((height * width / _MOST_SEARCHED) ** 0.5) + 1
    borders = find_borders(colours[..., ::step, ::step])[0, :1, 0].float()
    borders = (F.max_pool2d(borders, 5, 1, 2)[0] > 0) & (borders.mean() < _MOST_BORDER)
    return borders.repeat_interleave(step, 0).repeat_interleave(step, 1)[:height, :width]
