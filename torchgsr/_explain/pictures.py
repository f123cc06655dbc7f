"""Any image that a function takes or gives, as small PNGs for a notebook."""

import io
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .._inputs.compared import values_of
from .._inputs.images import as_batch, content_of
from .._tiles.arrays import needs_tiles
from .._tiles.libraries import is_dask
from .._tiles.source import Source
from ..ops._device import has_values

_LONGEST_SIDE = 256  # A reduced picture would hide its noise, so a larger one is cropped.


class Sample(NamedTuple):
    """The middle of the first image's middle plane."""

    pixels: np.ndarray | None  # (h, w, C). `None` where reading them would compute a lazy array.
    shape: tuple[int, ...]  # Of the whole: (B, C, D, H, W).
    is_bytes: bool = False

    @classmethod
    def of(cls, image: Any, content: str, channel_axis: int | None) -> "Sample | None":
        """`None` for measurements that are no picture."""
        if needs_tiles(image, None):
            source = Source.of(image, content, channel_axis)
            shape, is_lazy = (1, source.channels, *source.size), is_dask(source.array)
            pixels = None if is_lazy else source.read(_middle(shape))[0]
            return cls(pixels, shape, source.dtype == np.uint8)
        for check_layout in True, False:
            with suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
                batch = as_batch(image, content_of(image, content), channel_axis, check_layout)
                values = values_of(batch, batch.pixels.dtype).detach()
                if not (len(values) and has_values(values)):
                    return cls(None, tuple(values.shape))
                middle = values[0][:, *_middle(values.shape)][:, 0].permute(1, 2, 0)
                return cls(
                    middle.cpu().numpy().copy(), tuple(values.shape), batch.data_range == 255
                )
        return None


def _middle(shape: tuple[int, ...]) -> tuple[slice, ...]:
    starts = (max(side - _LONGEST_SIDE, 0) // 2 for side in shape[3:])
    plane = slice(shape[2] // 2, shape[2] // 2 + 1)
    return plane, *(slice(start, start + _LONGEST_SIDE) for start in starts)


def shown(pixels: np.ndarray) -> np.ndarray:
    """From `(h, w, C)` to grey or RGB floats: magnitudes, with no alpha, or the bands' mean."""
    pixels = np.ma.filled(pixels, 0)
    pixels = np.abs(pixels) if pixels.dtype.kind == "c" else pixels
    pixels = np.nan_to_num(pixels.astype(np.float32), posinf=0, neginf=0)
    has_alpha = pixels.shape[2] in (2, 4) and not np.ptp(pixels[..., -1])
    pixels = pixels[..., : pixels.shape[2] - has_alpha]
    return pixels if pixels.shape[2] == 3 else pixels.mean(2)


def display_range(pixels: np.ndarray, is_bytes: bool) -> tuple[float, float]:
    """Black and white: a photograph's if the values look like one's, or else their own range."""
    low, high = np.quantile(pixels, [0.002, 0.998]).tolist()
    if is_bytes or (low > -0.6 and 0.4 < high < 1.6):
        return 0.0, 255.0 if is_bytes else 1.0
    return low, high if high > low else low + 1


def as_png(pixels: np.ndarray, black: float, white: float, compression: int = 6) -> bytes:
    scaled = ((pixels - black) * (255 / (white - black))).clip(0, 255).round().astype(np.uint8)
    Image.fromarray(scaled).save(file := io.BytesIO(), "PNG", compress_level=compression)
    return file.getvalue()


def panels(before: Sample | None, after: Sample | None) -> dict[str, bytes]:
    """By title. What was removed is shown if the input and the result have one shape."""
    if after is None or after.pixels is None:
        return {}
    x = shown(after.pixels)
    ends = display_range(x, after.is_bytes)
    if before is None or before.pixels is None:
        return {"After": as_png(x, *ends)}
    y = shown(before.pixels)
    if before.shape != after.shape or np.iscomplexobj(before.pixels) > np.iscomplexobj(
        after.pixels
    ):
        return {
            "Before": as_png(y, *display_range(y, before.is_bytes)),
            "After": as_png(x, *ends),
        }
    removed = y - x if y.shape == x.shape else np.zeros_like(x)
    reach = float(np.quantile(np.abs(removed), 0.995) or np.abs(removed).max()) or 1.0
    title = f"Removed, from {-reach:.3g} to {reach:.3g}" if removed.any() else "Nothing was removed"
    pictures = {"Before": as_png(y, *ends), "After": as_png(x, *ends)}
    return pictures | {title: as_png(removed, -reach, reach)}
