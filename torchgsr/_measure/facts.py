"""What an image's values show for certain, so that the noise network need not be asked."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..ops._colour import are_grey
from ..ops._crops import SIDE, cells_of, spread_crops
from ..ops._device import has_values, read_together
from .palette import find_palette

MOST_CHANNELS = 4  # That are looked at. An image with more is a spectral cube.

_LONGEST_PERIOD = 8
_SMOOTH = 0.25  # The share of crops that have to show a mosaic. Texture or noise may hide it.
_DIP = 0.9  # Pixels a period apart differ by less than this, over those one nearer or farther.
_NEARLY_AS_DEEP = 1.25
_MANY_STOPS = 5  # Between the means of dark and of bright blocks. Single pixels span more.
_FEWEST_SHADES = 16  # In a dark block of 64 pixels.
_NOISIER = 16  # The highlights' roughness over the shadows'.
_REPEATED = 0.15  # The share of rows that an enlargement by 1.25 repeats, less a margin.


class Facts(NamedTuple):
    is_grey: bool = False  # Whether it has several channels, all the same.
    period: int = 1  # Of a colour mosaic: 2 for Bayer's, and 6 for X-Trans.
    has_palette: bool = False
    is_dithered: bool = False  # Whether that palette's colours change from pixel to pixel.
    toe: float = 0.0  # For data of many stops: the value above which it is taken in logarithms.
    has_repeated_lines: bool = False


def find_facts(images: Tensor, content: str) -> list[Facts]:
    """For each of `(B, C, D, H, W)` images without alpha. This waits for the device."""
    if not has_values(images):
        return [Facts()] * len(images)
    crops, is_grey = read_together(spread_crops(images[:, : MOST_CHANNELS + 1]), are_grey(images))
    return [facts_of(own, bool(grey), content) for own, grey in zip(crops, is_grey, strict=True)]


def facts_of(crops: np.ndarray, is_grey: bool, content: str) -> Facts:
    """From one image's `spread_crops`."""
    facts = Facts(is_grey and len(crops) > 1)
    peak = float(np.abs(crops).max())
    if len(crops) > MOST_CHANNELS or not 0 < peak < math.inf:
        return facts
    unit = 2.0 ** (math.frexp(peak)[1] - 1)  # It divides exactly, and keeps squares finite.
    channels = (crops[:1] if is_grey else crops) / np.float64(unit)
    channels = channels.reshape(len(channels), -1, *crops.shape[-2:])
    channels = channels[:, np.ptp(channels, axis=(2, 3)).any(0)]  # Flat crops show nothing.
    if not channels.size or min(crops.shape[-2:]) < SIDE // 2:
        return facts
    has_palette, is_dithered = find_palette(channels, is_stack=content != "image")
    if has_palette:
        return facts._replace(has_palette=True, is_dithered=is_dithered)
    period = _period(channels[0]) if len(crops) == 1 else 1
    toes = map(_toe, channels) if content == "image" and period == 1 else ()
    toe = unit * min(filter(None, toes), default=0.0)
    return facts._replace(period=period, toe=toe, has_repeated_lines=_has_repeated_lines(channels))


def _period(crops: np.ndarray) -> int:
    """In a picture, pixels differ more the farther apart they are. A mosaic has a dip."""
    if crops.shape[1] != crops.shape[2]:
        return 1
    both, lags = np.stack([crops, crops.swapaxes(1, 2)]), range(1, _LONGEST_PERIOD + 2)
    both = both.astype(np.float32)
    apart = np.stack([np.abs(both[:, :, lag:] - both[:, :, :-lag]).mean((2, 3)) for lag in lags])
    apart += 1e-12
    # Stripes repeat in one direction only, so the shallower dip counts.
    dips = np.quantile(apart[1:-1] / np.minimum(apart[:-2], apart[2:]), _SMOOTH, 2).max(1)
    if dips.min() >= _DIP:
        return 1
    # Multiples of the period have dips too, so the first deep one counts.
    depths = np.where(dips < _DIP, np.quantile(apart[1:-1] / apart[0], _SMOOTH, 2).mean(1), np.inf)
    period = 2 + int(np.argmax(depths <= _NEARLY_AS_DEEP * depths.min()))
    return 6 if period == 3 else period  # X-Trans repeats its greens twice in each period.


def _toe(crops: np.ndarray) -> float:
    """A power of 2 a little over the shadows' noise, or 0 if the data has few stops."""
    blocks = cells_of(crops[None], 8)[0]
    blocks = blocks[(blocks != 0).mean(1) > 0.9]  # Zeros are counts, or were clipped.
    if not len(blocks):
        return 0.0
    sizes, roughness = np.abs(blocks).mean(1), np.abs(np.diff(blocks, 2)).mean(1)
    shadows, highlights = np.quantile(sizes, [0.05, 0.99])
    if highlights < 2**_MANY_STOPS * shadows or blocks.min() < -highlights / 16:
        return 0.0
    is_dark, is_bright = sizes <= shadows, sizes >= highlights / 4
    if len(np.unique(blocks[np.argsort(sizes)[len(sizes) // 20]])) < _FEWEST_SHADES:
        return 0.0  # Its shadows are a few counts or rounding steps, and hold no more stops.
    # If the highlights are not much noisier than the shadows, one scale serves both as it is.
    grain = float(np.median(roughness[is_dark]))
    if np.quantile(roughness[is_bright], 0.25) < _NOISIER * grain:
        return 0.0
    return float(2.0 ** round(math.log2(max(2 * grain, shadows / 8))))


def _has_repeated_lines(channels: np.ndarray) -> bool:
    shares = ((np.diff(channels, axis=axis) == 0).all((0, 5 - axis)).mean() for axis in (2, 3))
    return bool(max(shares) > _REPEATED)
