"""The noise floor: the power in the smoothest places, which in a drawing lie between its lines."""

import numpy as np
import torch
from torch import Tensor

from ..ops._colour import dct_matrix
from ..ops._device import constant, exact_matmul, scalar
from .blocks import EPSILON, SIDE, Blocks, is_homogeneous, quantiles, weighted_mean

_SMOOTHEST = 0.15  # The share of blocks that the floor is measured in.
_ROUNDING = 1e-6  # The power of faint noise that rounding to 8 bits may have flattened.
_LINE_STEPS, _LINE_SELECTIVITY = 3, 4  # About a third of pure noise's lines then count.
_CLIPPED_PIXELS = 5  # In a block.
_DRAWN = 0.3  # The gradient sparsity of a clean drawing.
_MOST_LINE_BLOCKS = 1000


def block_floor(power: Tensor, selector: Tensor, weights: Tensor) -> Tensor:
    """The mean `power` of the blocks that are smoothest at other frequencies."""
    homogeneous = is_homogeneous(selector, quantiles(selector, weights, _SMOOTHEST))
    return weighted_mean(power, scalar(homogeneous, 1e-20).addcmul(weights, homogeneous))


def gradient_density(pixels: Tensor) -> Tensor:
    """1 for a block of Gaussian noise, and near 0 for one that is flat between sharp edges."""
    rows = pixels.unflatten(2, (SIDE, SIDE))
    squares = torch.cat([rows.diff(dim=3).flatten(2), rows.diff(dim=2).flatten(2)], 2).square()
    squares = squares + _ROUNDING
    return squares.sqrt().sqrt().mean(2).square() / (0.676 * squares.mean(2).sqrt())


_line_halves = constant(
    lambda: np.array([[0, 1, 1, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1, 1, 1]]).T / [4, 3]
)
_line_transform = constant(lambda: dct_matrix(SIDE).T)


def line_floor(
    blocks: Blocks, weights: Tensor, power: Tensor, limits: Tensor, gradient_sparsity: Tensor
) -> Tensor:
    """The power in the smoothest rows and columns of blocks, which fit between letters."""
    some = slice(None, None, -(-weights.shape[2] // _MOST_LINE_BLOCKS))
    rows = blocks.detail[:, :, some].unflatten(3, (SIDE, SIDE))
    # A grid crosses every row and column, but drops out of the differences between rows.
    lines = torch.cat([rows, rows.mT, rows.diff(dim=3)[..., ::2, :] * 0.5**0.5], 3)
    count, lines = lines.shape[3], lines.flatten(2, 3)
    halves = exact_matmul(exact_matmul(lines, _line_transform(lines)).square(), _line_halves(lines))
    selector, measured = (halves + EPSILON).unbind(3)
    # A line on black or white is blank paper in a drawing, but elsewhere it has lost its noise.
    on_limits = (blocks.pixels[:, :, some, :, None] == limits[:, :, None, None]).sum((3, 4))
    lost = (on_limits > _CLIPPED_PIXELS) * (_DRAWN - gradient_sparsity).relu()[:, None, None]
    log_weights = weights[:, :, some].log().sub(lost, alpha=300).repeat_interleave(count, 2)
    for _ in range(_LINE_STEPS):
        shares = log_weights.addcdiv(selector, power, value=-_LINE_SELECTIVITY).softmax(2)
        power = (shares * measured).sum(2, keepdim=True)
    return power
