"""One image of a file, with everything that has to survive its restoration."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._inputs.jpeg import turned

Metadata = dict[str, Any]

# For each EXIF orientation: whether to swap the axes, then the steps down and across.
_ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


@dataclass(frozen=True)
class Page:
    """`metadata` holds only built-in types, under these keys where the file has them.

    `icc_profile`, `exif` and `xmp` are bytes, and `dpi` is `(x, y)`. A format's own name holds what
    only it can keep, and `lost` names what none can. `no_data` is the value that marks holes.
    `axes`, on a first page, says how the pages make stacks. `order` is their sequence there.
    `origin` says whether the first row is the "top" or the "bottom". `coding` is how a JPEG was
    quantised. `history` has a line for each of our commands that a picture has been through.
    """

    pixels: np.ndarray  # (H, W) or (H, W, C), without alpha.
    alpha: np.ndarray | None = None  # (H, W)
    metadata: Metadata = field(default_factory=dict)

    @property
    def channels(self) -> int:
        return int(np.atleast_3d(self.pixels).shape[2])

    def samples(self) -> np.ndarray:
        """The pixels as files store them: alpha last, and no axis for a single channel."""
        if self.alpha is not None:
            return np.dstack([self.pixels, self.alpha])
        return self.pixels.reshape(self.pixels.shape[:2]) if self.channels == 1 else self.pixels

    def split_alpha(self) -> "Page":
        """The same page, with its last channel taken as alpha."""
        colour = self.pixels[..., 0] if self.channels == 2 else self.pixels[..., :-1]
        return replace(self, pixels=colour, alpha=self.pixels[..., -1])

    def unmultiplied(self) -> "Page":
        """For a page whose colours have been multiplied by its alpha."""
        if self.alpha is None:
            return self
        opacity = convert_depth(self.alpha, np.float32)
        opacity = opacity.reshape(opacity.shape + (1,) * (self.pixels.ndim - 2))
        colours = convert_depth(self.pixels, np.float32) / np.where(opacity > 0, opacity, 1)
        return replace(self, pixels=convert_depth(colours, self.pixels.dtype))

    def upright(self, orientation: Any) -> "Page":
        """The page as a viewer shows it."""
        if orientation not in _ORIENTATIONS:
            return self
        swap, down, across = _ORIENTATIONS[orientation]

        def turn(array: np.ndarray) -> np.ndarray:
            return (array.swapaxes(0, 1) if swap else array)[::down, ::across]

        metadata = dict(self.metadata)
        if swap and "dpi" in metadata:
            metadata["dpi"] = metadata["dpi"][::-1]
        if "coding" in metadata:
            size = self.pixels.shape[:2]
            metadata["coding"] = turned(metadata["coding"], size, swap, (down, across))
        return Page(turn(self.pixels), None if self.alpha is None else turn(self.alpha), metadata)


class LazyPages(Sequence[Page]):
    """Pages that are made when they are asked for, so that a file may be larger than memory."""

    def __init__(self, count: int, page_at: Callable[[int], Page]) -> None:
        self._count, self._page_at = count, lru_cache(maxsize=1)(page_at)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: Any) -> Any:
        return self._page_at(range(self._count)[number])

    def __iter__(self) -> Iterator[Page]:
        return map(self._page_at, range(self._count))


def convert_depth(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Map white to white, saturating. White is 1 for floats, and 65535 for wide integers."""
    if values.dtype == dtype:
        return values
    scaled = values.astype(np.float32) * np.float32(_white(np.dtype(dtype)) / _white(values.dtype))
    if np.dtype(dtype).kind == "f":
        return scaled.astype(dtype)
    return np.rint(np.nan_to_num(scaled).clip(0, _white(np.dtype(dtype)))).astype(dtype)


def _white(dtype: np.dtype[Any]) -> int:
    return 1 if dtype.kind in "fb" else min(int(np.iinfo(dtype).max), 65535)
