"""The tuned tensor path: Gram matrices and `eigh`, in chunks, on any device, differentiable."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..ops._device import has_values
from ..ops._grid import Grid
from ..ops._matching import TILE, count_tiles, join_tiles, match_tiles, tile_reach
from ..ops._patches import group_patches, sum_patches, taper_weights
from ..ops._rules import BuiltInRule, Rule
from ..ops._shrinkage import shrink_groups
from ..ops._spectral import Decomposition, by_gram, by_gram_unless
from .chunks import map_chunks

BLOCK = 160


def match(guide: Tensor, grid: Grid) -> Tensor:
    elements = len(guide) * grid.rows.patch * grid.cols.patch
    candidates = tile_reach(grid.rows) * tile_reach(grid.cols)
    tile_bytes = candidates * (elements + 3 * TILE**2) * guide.element_size()
    tiles = map_chunks(
        lambda chunk: match_tiles(guide, grid, chunk), count_tiles(grid), tile_bytes, guide
    )
    return join_tiles(list(tiles), grid)


def shrink(
    image: Tensor, corners: Tensor, patch: tuple[int, int], sigma: Tensor, rule: Rule, taper: float
) -> Tensor:
    weights = taper_weights(image, patch, taper)

    def shrink_chunk(groups: Tensor, levels: Tensor) -> Tensor:
        return shrink_groups(groups, levels, rule, _decomposition(groups, levels, rule)) * weights

    return _ChunkedShrink.apply(image.contiguous(), sigma, corners, patch, shrink_chunk)


def _decomposition(groups: Tensor, levels: Tensor, rule: Rule) -> Decomposition:
    """About a third of groups shrink to their mean patch, and need no `eigh`.

    Picking them out would stall a GPU, and is only sound for a rule that is known to be monotonic.
    """
    if not (groups.is_cpu and has_values(groups) and isinstance(rule, BuiltInRule)):
        return by_gram
    sigma, group_size = levels.detach(), groups.shape[-1]
    return partial(by_gram_unless, vanishes=lambda value: rule(value, sigma, group_size) == 0)


def _group_bytes(image: Tensor, corners: Tensor, patch: tuple[int, int]) -> int:
    """A group, its index and the solver's workspace come to about a dozen copies of it."""
    return 12 * len(image) * patch[0] * patch[1] * corners.shape[1] * image.element_size()


class _ChunkedShrink(torch.autograd.Function):
    """Keeps only the image and the corners for the backward pass, which redoes each chunk."""

    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        sigma: Tensor,
        corners: Tensor,
        patch: tuple[int, int],
        shrink_chunk: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:
        ctx.save_for_backward(image, sigma, corners)
        ctx.patch, ctx.shrink_chunk = patch, shrink_chunk

        @torch.no_grad()  # Worker threads do not inherit the mode.
        def run(chunk: range) -> Tensor:
            part = slice(chunk.start, chunk.stop)
            groups = shrink_chunk(group_patches(image, corners[part], patch), sigma[part])
            return sum_patches(groups, corners[part], image.shape, patch)

        sums = torch.zeros_like(image)
        for part_sums in map_chunks(run, len(corners), _group_bytes(image, corners, patch), image):
            sums += part_sums
        return sums

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        image, sigma, corners = (tensor.detach() for tensor in ctx.saved_tensors)
        patch, grad = ctx.patch, grad.detach().contiguous()

        @torch.enable_grad()
        def run(chunk: range) -> tuple[Tensor, Tensor]:
            part = slice(chunk.start, chunk.stop)
            groups = group_patches(image, corners[part], patch).requires_grad_()
            levels = sigma[part].requires_grad_()
            grad_groups, grad_levels = torch.autograd.grad(
                ctx.shrink_chunk(groups, levels),
                (groups, levels),
                group_patches(grad, corners[part], patch),
                materialize_grads=True,  # A user's rule may ignore sigma.
            )
            return sum_patches(grad_groups, corners[part], image.shape, patch), grad_levels

        grad_image, grad_sigma = torch.zeros_like(image), []
        group_bytes = 2 * _group_bytes(image, corners, patch)
        for part_sums, grad_levels in map_chunks(run, len(corners), group_bytes, image):
            grad_image += part_sums
            grad_sigma.append(grad_levels)
        return grad_image, torch.cat(grad_sigma), None, None, None
