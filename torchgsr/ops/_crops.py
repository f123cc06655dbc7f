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
