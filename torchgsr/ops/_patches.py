"""From images to patches and groups, and back."""

from collections.abc import Sequence

import torch
from torch import Tensor

PatchSize = int | tuple[int, int]


def patch_shape(patch_size: PatchSize, image_shape: Sequence[int]) -> tuple[int, int]:
    """`patch_size` as a pair, checked against the image."""
    if len(image_shape) < 3:
        raise ValueError(f"expected an image of shape (..., C, H, W), got {tuple(image_shape)}")
    height, width = (patch_size, patch_size) if isinstance(patch_size, int) else patch_size
    if not (1 <= height <= image_shape[-2] and 1 <= width <= image_shape[-1]):
        raise ValueError(
            f"patch_size must be between 1 and the image's size {tuple(image_shape[-2:])}, "
            f"got {patch_size}"
        )
    return height, width


def extract_patches(image: Tensor, patch_size: PatchSize) -> Tensor:
    """Every overlapping patch of an image, as a vector.

    Args:
        image: `(..., C, H, W)`.
        patch_size: The side `p`, or `(height, width)`.

    Returns:
        `(..., C·p·p, H - p + 1, W - p + 1)`, indexed by the patch's top left corner.
    """
    height, width = patch_shape(patch_size, image.shape)
    patches = image.unfold(-2, height, 1).unfold(-2, width, 1)  # (..., C, H', W', p, p)
    return patches.movedim((-2, -1), (-4, -3)).flatten(-5, -3)


def _pixel_indices(corners: Tensor, shape: Sequence[int], patch_size: PatchSize) -> Tensor:
    """For each element of each group, its index in the flattened image: `(..., N, m, k)`."""
    channels, height, width = shape[-3:]
    channel, row, col = (
        torch.arange(count, device=corners.device)
        for count in (channels, *patch_shape(patch_size, shape))
    )
    offsets = (channel[:, None, None] * height + row[:, None]) * width + col
    return corners.unsqueeze(-2) + offsets.view(-1, 1)


def group_patches(image: Tensor, corners: Tensor, patch_size: PatchSize) -> Tensor:
    """Stack matched patches into the paper's `m × k` matrices, one patch a column.

    Args:
        image: `(..., C, H, W)`.
        corners: `(..., N, k)`, from `block_match`.
        patch_size: The side `p`, or `(height, width)`.

    Returns:
        `(..., N, C·p·p, k)`.
    """
    indices = _pixel_indices(corners, image.shape, patch_size)
    if image.ndim == 3 and corners.ndim == 2:  # Three times as fast as `gather` on a CPU.
        return image.flatten().index_select(0, indices.flatten()).view(indices.shape)
    return image.flatten(-3).gather(-1, indices.flatten(-3)).view(indices.shape)


def sum_patches(
    groups: Tensor, corners: Tensor, shape: Sequence[int], patch_size: PatchSize
) -> Tensor:
    """Add each patch onto its place in a zero image: the adjoint of `group_patches`."""
    indices = _pixel_indices(corners, shape, patch_size).flatten(-3)
    sums = groups.new_zeros(*shape[:-3], shape[-3] * shape[-2] * shape[-1])
    return sums.scatter_add_(-1, indices, groups.flatten(-3)).view(*shape)


def aggregate(
    groups: Tensor, corners: Tensor, shape: Sequence[int], patch_size: PatchSize
) -> Tensor:
    """Put groups back: each pixel is the mean of its estimates, or 0 where it has none.

    Args:
        groups: `(..., N, C·p·p, k)`.
        corners: `(..., N, k)`, as given to `group_patches`.
        shape: The image's shape, `(..., C, H, W)`.
        patch_size: The side `p`, or `(height, width)`.
    """
    counts = sum_patches(torch.ones_like(groups), corners, shape, patch_size)
    return sum_patches(groups, corners, shape, patch_size) / counts.clamp(min=1)


def box_sum(image: Tensor, height: int, width: int) -> Tensor:
    """The sum of each patch, indexed by its corner. Separable, so cheaper than pooling."""
    for dim, side in ((-2, height), (-1, width)):
        first, *others = image.unfold(dim, side, 1).unbind(-1)
        image = first.clone()
        for other in others:
            image += other
    return image


def taper_profile(side: int, taper: float) -> list[float]:
    """Weights along a patch's side: 1 in the middle, falling towards `1 - taper` at the rim."""
    return [1 - taper * ((2 * pixel + 1) / side - 1) ** 2 for pixel in range(side)]


def taper_weights(like: Tensor, patch: tuple[int, int], taper: float) -> Tensor:
    """The weight of each element of a patch of the `(C, H, W)` image `like`, as a column."""
    down, across = (like.new_tensor(taper_profile(side, taper)) for side in patch)
    return torch.outer(down, across).view(-1, 1).repeat(len(like), 1)


def coverage(corners: Tensor, like: Tensor, patch: tuple[int, int], taper: float) -> Tensor:
    """The total weight that tapered patches at `corners` put on each pixel of `like`."""
    height, width = like.shape[-2:]
    flat = corners.flatten()
    weights = like.new_zeros(height * width)
    weights = weights.scatter_add_(0, flat, like.new_ones(1).expand_as(flat)).view(height, width)
    for dim, side in enumerate(patch):
        length = weights.shape[dim] - side + 1
        source, weights = weights.narrow(dim, 0, length), torch.zeros_like(weights)
        for shift, weight in enumerate(taper_profile(side, taper)):
            weights.narrow(dim, shift, length).add_(source, alpha=weight)
    return weights
