"""Hot and dead pixels: single ones that lie further from their neighbours than noise can."""

from collections.abc import Callable

import torch
from torch import Tensor

_LEVELS = 6  # How far out a pixel must lie, on top of its neighbours' own range.


def remove_hot_pixels(images: Tensor, level_at: Callable[[Tensor], Tensor]) -> Tensor:
    """Replace each by the mean of its middle four neighbours. Two may lie side by side."""
    height, width = images.shape[-2:]
    if min(height, width) < 2:
        return images
    padded = images
    for dim in (3, 4):
        padded = torch.cat([padded.narrow(dim, 1, 1), padded, padded.narrow(dim, -2, 1)], dim)
    places = [(row, col) for row in range(3) for col in range(3) if (row, col) != (1, 1)]
    first, second, *others = (padded[..., r : r + height, c : c + width] for r, c in places)
    highest = next_lowest = first.maximum(second)
    lowest = next_highest = first.minimum(second)
    middle = torch.zeros_like(images)
    for other in others:
        next_highest, highest = next_highest.maximum(highest.minimum(other)), highest.maximum(other)
        next_lowest, lowest = next_lowest.minimum(lowest.maximum(other)), lowest.minimum(other)
    for other in (first, second, *others):
        middle = middle + other.clamp(next_lowest, next_highest) / 4
    middle = middle - next_highest / 2 - next_lowest / 2
    reach = next_highest - next_lowest + _LEVELS * level_at(next_highest)
    return torch.where(
        (images > next_highest + reach) | (images < next_lowest - reach), middle, images
    )
