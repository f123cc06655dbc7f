"""A few small crops of each image, for tests that take many steps on little data.

Those run in NumPy. On a GPU each step would be a launch, and the crops are one copy.
"""

import numpy as np
from torch import Tensor

from ._device import constant

SIDE = 32
_MOST = 5  # Along each axis.


@constant
def _places(length: int) -> np.ndarray:
    starts = np.linspace(0, max(length - SIDE, 0), min(-(-length // SIDE), _MOST)).astype(int)
    return starts[:, None] + np.arange(min(SIDE, length))


def spread_crops(images: Tensor) -> Tensor:
    """`(B, C, rows, columns, h, w)`: a grid from corner to corner of the middle plane."""
    rows, cols = (_places(images, length) for length in images.shape[-2:])
    plane = images.detach()[:, :, images.shape[2] // 2]
    return plane[:, :, rows[:, None, :, None], cols[None, :, None, :]]


def cells_of(crops: np.ndarray, side: int) -> np.ndarray:
    """`(n, cells, side²)`: the whole squares of this side in each of `(n, ..., h, w)`."""
    rows, cols = (length // side * side for length in crops.shape[-2:])
    cells = crops[..., :rows, :cols].reshape(len(crops), -1, side, cols // side, side)
    return cells.swapaxes(2, 3).reshape(len(crops), -1, side**2)
