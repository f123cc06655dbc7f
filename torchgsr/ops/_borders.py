"""Borders of one exact value, as padding, a rotation, a deskew or a scanner's field leaves them."""

import numpy as np
import torch
from torch import Tensor

from ._crops import spread_crops
from ._device import read, read_together

LEAST_RUN = 16  # Equal pixels in a line, which noise does not give by chance.
_LEAST_DEPTH = 4  # Of a run from an edge. A shorter one may be a dead pixel there.
_MOST_INSIDE = 0.2  # Where more of the picture has the border's value, that is its background.
_MOST_SPECKS = 2e-4  # Lone other pixels in a border. With more, they are photons in the dark.


def borders_in(images: Tensor, crops: np.ndarray | None = None) -> Tensor | None:
    """`find_borders`, or `None` if there are none. The batch's `spread_crops` mostly show that."""
    crops = read_together(spread_crops(images))[0] if crops is None else crops
    borders = find_borders(images) if _may_have_borders(crops) else None
    return borders if borders is not None and read(borders.any()) else None


def _may_have_borders(crops: np.ndarray) -> bool:
    """Whether any corner's value goes on along an edge."""
    for rows in 1, -1:
        for cols in 1, -1:
            corner = crops[:, :, ::rows, ::cols, ::rows, ::cols][:, :, 0, 0, :LEAST_RUN, :LEAST_RUN]
            same = (corner == corner[..., :1, :1]).all(1)
            if (same[:, 0].all(1) | same[:, :, 0].all(1)).any():
                return True
    return False


def find_borders(images: Tensor) -> Tensor:
    """`(B, 1, D, H, W)`: the pixels that straight runs of a corner's value join to an edge."""
    images = images.detach()
    borders = torch.zeros_like(images[:, :1], dtype=torch.bool)
    if min(images.shape[-2:]) < LEAST_RUN:
        return borders
    for row in 0, -1:
        for col in 0, -1:
            same = (images == images[..., row, col, None, None]).all(1, keepdim=True)
            same = same & _starts_a_run(same, row, col)
            joined = _joined_to_an_edge(same)
            counted = same & ~joined, ~joined, _specks_in(joined), joined
            alike, inside, specks, area = (one.flatten(1).sum(1) for one in counted)
            is_border = (alike < _MOST_INSIDE * inside) & (specks <= _MOST_SPECKS * area)
            borders |= joined & is_border.view(-1, 1, 1, 1, 1)
    return borders


def _starts_a_run(same: Tensor, row: int, col: int) -> Tensor:
    """`(B, 1, D, 1, 1)`: whether the value goes on from this corner, along either edge."""
    across, down = (
        line[..., -LEAST_RUN:] if end else line[..., :LEAST_RUN]
        for line, end in ((same[..., row, :], col), (same[..., col], row))
    )
    return (across.all(3) | down.all(3))[..., None, None]


def _specks_in(marks: Tensor) -> Tensor:
    beside = marks[..., 1:-1, :-2] & marks[..., 1:-1, 2:]
    return ~marks[..., 1:-1, 1:-1] & beside & marks[..., :-2, 1:-1] & marks[..., 2:, 1:-1]


def _joined_to_an_edge(same: Tensor) -> Tensor:
    joined, others = torch.zeros_like(same), (~same).int()
    for dim in 3, 4:
        before = others.cumsum(dim, dtype=torch.int32)
        after = before.narrow(dim, -1, 1) - before + others
        joined |= (before == 0) & (before.narrow(dim, _LEAST_DEPTH - 1, 1) == 0)
        joined |= (after == 0) & (after.narrow(dim, -_LEAST_DEPTH, 1) == 0)
    return joined
