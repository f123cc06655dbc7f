"""Tensor work on whole images, done on the CPU in parts that fit the cache and share the threads.

No intermediate result is then as large as the image. On a GPU, or for a derivative, it runs whole.
"""

from collections.abc import Callable, Iterable
from itertools import pairwise, product
from threading import Lock

import torch
from torch import Tensor

from ..ops._device import has_values, is_tracked
from .threads import run_tasks

_STRIP = 2**17  # The number of values in a part that has no halo.
_SIDE = 32  # A part's side, in halos.
_ALIGNMENT = 8  # So that a part has whole pixels at a quarter of the size.


def in_parts(
    function: Callable[..., Tensor],
    images: Tensor,
    *others: Tensor,
    halo: int = 0,
    uses: Iterable[Tensor] = (),
) -> Tensor:
    """`function(images, *others)`, if each pixel of that depends only on those within `halo`.

    All are `(B, C, D, H, W)`. `others` may be of half the size, or have one value for all pixels.
    `uses` are any further tensors that the function reads.
    """
    height, width = images.shape[-2:]
    rows = _SIDE * halo or max(_STRIP * height // max(images[:1].numel(), 1), _ALIGNMENT)
    parts = list(product(_cut(height, rows), _cut(width, _SIDE * halo or width)))
    if len(parts) == 1 or not _can_use_threads(images, *others, *uses):
        return function(images, *others)
    whole: list[Tensor] = []
    lock = Lock()

    @torch.no_grad()
    def run(part: tuple[slice, ...]) -> None:
        wider = [slice(max(own.start - halo, 0), own.stop + halo) for own in part]
        found = function(*(_crop(one, wider, images) for one in (images, *others)))
        with lock:  # Only a result tells its own channels and dtype.
            if not whole:
                whole.append(found.new_empty(*found.shape[:3], height, width))
        top, left = (own.start - outer.start for own, outer in zip(part, wider, strict=True))
        target = whole[0][:, :, :, *part]
        target.copy_(found[..., top : top + target.shape[3], left : left + target.shape[4]])

    run_tasks(run, parts)
    return whole[0]


def _cut(length: int, usual: int) -> list[slice]:
    count = max(round(length / max(usual, 1)), 1)
    starts = {length * n // count // _ALIGNMENT * _ALIGNMENT for n in range(count)}
    return [slice(*ends) for ends in pairwise([*sorted(starts), length])]


def _crop(values: Tensor, part: list[slice], images: Tensor) -> Tensor:
    if values.ndim < 5 or values.shape[-2:] == (1, 1):
        return values
    if values.shape[-2:] != images.shape[-2:]:
        part = [slice(own.start // 2, -(-own.stop // 2)) for own in part]
    return values[:, :, :, *part]


def channel_by_channel(
    function: Callable[[Tensor, Tensor], Tensor], images: Tensor, other: Tensor
) -> Tensor:
    """`function(images, other)`, if it treats each channel by itself. Both are `(B, C, ...)`."""
    if images.shape[1] == 1 or images[0].numel() <= _STRIP or not _can_use_threads(images, other):
        return function(images, other)
    pairs = list(zip(images.split(1, 1), other.split(1, 1), strict=True))
    return torch.cat(run_tasks(torch.no_grad()(lambda pair: function(*pair)), pairs), 1)


def _can_use_threads(images: Tensor, *others: Tensor) -> bool:
    """Autograd's mode and `torch.func` transforms are per thread, so workers would lose them."""
    return images.is_cpu and has_values(images) and not any(map(is_tracked, (images, *others)))
