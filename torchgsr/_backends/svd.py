"""The definition of correct: batched distances and a batched SVD."""

from torch import Tensor

from ..ops._grid import Grid
from ..ops._matching import match_grid
from ..ops._patches import group_patches, sum_patches, taper_weights
from ..ops._rules import Rule
from ..ops._shrinkage import shrink_groups
from ..ops._spectral import by_svd
from .threads import on_one_worker

BLOCK = 32


def match(guide: Tensor, grid: Grid) -> Tensor:
    return match_grid(guide, grid)


def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    return on_one_worker(lambda: by_svd(matrices)) if matrices.is_cpu else by_svd(matrices)


def shrink(
    image: Tensor, corners: Tensor, patch: tuple[int, int], sigma: Tensor, rule: Rule, taper: float
) -> Tensor:
    groups = shrink_groups(group_patches(image, corners, patch), sigma, rule, _decompose)
    return sum_patches(groups * taper_weights(image, patch, taper), corners, image.shape, patch)
