"""The tiles round the holes of one large image, so that a repair costs what its holes cost."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._recording.place import Pixel, Place
from ..ops._patches import box_sum

_CORE = 64  # The side of the part of a tile whose holes it fills.
_MARGIN = 24  # Round the core, to search in.
_WIDE = 14  # A hole is wide if it holds a square of this side.


class HoleTiles(NamedTuple):
    """Tiles overlap, so a hole has copies. The one in a core is its original."""

    pixels: Tensor  # (T, h, w): each tile's pixels, as indices into the flattened image.
    copies: Tensor  # Every hole of every tile, as an index into the flattened tiles.
    originals: Tensor  # For each of those, its original.
    has_wide_holes: bool

    @classmethod
    def around(cls, holes: Tensor) -> "HoleTiles | None":
        """For `(H, W)` holes; or nothing, if the tiles would be no smaller than the image."""
        height, width = holes.shape
        rows, cols = holes.nonzero().unbind(1)
        across = -(-width // _CORE)
        cells = (rows // _CORE * across + cols // _CORE).unique()
        tall, wide = min(_CORE + 2 * _MARGIN, height), min(_CORE + 2 * _MARGIN, width)
        if not 0 < len(cells) * tall * wide < height * width:
            return None
        tops = (cells // across * _CORE - _MARGIN).clamp(0, height - tall)
        lefts = (cells % across * _CORE - _MARGIN).clamp(0, width - wide)
        down, right = (torch.arange(side, device=holes.device) for side in (tall, wide))
        pixels = (tops * width + lefts)[:, None, None] + down[:, None] * width + right
        missing = holes.flatten()[pixels]
        side = min(_WIDE, tall, wide)
        is_wide = bool((box_sum(missing.to(torch.uint8), side, side) == side * side).any())
        copies = missing.flatten().nonzero()[:, 0]
        places = pixels.flatten()[copies]
        rows, cols = places // width, places % width
        tile = torch.searchsorted(cells, rows // _CORE * across + cols // _CORE)
        originals = (tile * tall + rows - tops[tile]) * wide + cols - lefts[tile]
        return cls(pixels, copies, originals, is_wide)

    def cut(self, image: Tensor) -> Tensor:
        """`(1, C, 1, H, W)` to a stack of tiles, `(1, C, T, h, w)`."""
        values = image.flatten(2).index_select(2, self.pixels.flatten())
        return values.unflatten(2, self.pixels.shape)

    def place_in(self, place: Place, width: int) -> Place:
        """That of the stack of tiles. A pixel belongs to the tile whose core it lies in."""

        def inward(pixel: Pixel) -> Pixel | None:
            originals = self.pixels.flatten()[self.originals]
            rows, cols = originals // width // _CORE, originals % width // _CORE
            beside = self.originals[(rows == pixel.row // _CORE) & (cols == pixel.column // _CORE)]
            if not len(beside):
                return None
            tile = int(beside[0]) // self.pixels[0].numel()
            top, left = divmod(int(self.pixels[tile, 0, 0]), width)
            return Pixel(0, tile, pixel.row - top, pixel.column - left)

        return place.then(
            inward, lambda one: Pixel(0, 0, *divmod(int(self.pixels[one[1:]]), width))
        )

    def own_holes(self) -> Tensor:
        """`(1, 1, T, h, w)`: the holes that each tile fills."""
        own = self.copies.new_zeros(self.pixels.numel(), dtype=torch.bool)
        return own.index_fill_(0, self.originals, True).view(1, 1, *self.pixels.shape)

    def synchronise(self, tiles: Tensor) -> Tensor:
        """Give each copy of a hole the value of its original."""
        flat = tiles.flatten(2)
        return flat.index_copy(2, self.copies, flat.index_select(2, self.originals)).view_as(tiles)

    def paste(self, tiles: Tensor, image: Tensor) -> Tensor:
        """The image with the tiles' values in its holes."""
        originals = self.copies[self.copies == self.originals]
        values = tiles.flatten(2).index_select(2, originals)
        places = self.pixels.flatten()[originals]
        return image.flatten(2).index_copy(2, places, values).view_as(image)
