"""Running tensor work in chunks that fit a memory budget."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ..ops._device import has_values, is_tracked
from .threads import run_tasks, stream_tasks

Result = TypeVar("Result")

CPU_BUDGET = 32 << 20  # Bytes a thread. With smaller chunks the threads queue for Python's lock.
DEVICE_BUDGET = 512 << 20
_STRIP = 2**17  # Values.
MOST_ITEMS = 16384  # cuSOLVER's batched `eigh` is reported to fail at about twice as many.


def map_chunks(
    function: Callable[[range], Result], count: int, bytes_each: int, like: Tensor
) -> Iterator[Result]:
    """Apply `function` to consecutive ranges that cover `count` items, on the device of `like`."""
    on_cpu = like.is_cpu and has_values(like)
    # A small job takes smaller chunks, so that several threads can share it.
    budget = min(max(count * bytes_each // 16, CPU_BUDGET // 4), CPU_BUDGET)
    size = min(max((budget if on_cpu else DEVICE_BUDGET) // bytes_each, 1), MOST_ITEMS)
    if not on_cpu:
        yield from _one_after_another(function, count, size)
        return
    chunks = [range(start, min(start + size, count)) for start in range(0, count, size)]
    yield from stream_tasks(function, chunks)


def _one_after_another(
    function: Callable[[range], Result], count: int, size: int
) -> Iterator[Result]:
    done = 0
    while done < count:
        chunk = range(done, min(done + size, count))
        try:
            result = function(chunk)
        except torch.OutOfMemoryError:
            if len(chunk) == 1:
                raise
            size = len(chunk) // 2
        else:
            done = chunk.stop
            yield result


def pixel_by_pixel(function: Callable[[Tensor], Tensor], images: Tensor, *others: Tensor) -> Tensor:
    """`function(images)`, if it treats each pixel by itself. `others` are the tensors that it uses.

    On the CPU, strips that fit the cache are several times as fast, and share out over the threads.
    """
    rows = max(_STRIP * images.shape[3] // images.numel(), 1)
    if rows >= images.shape[3] or not _are_plain(images, *others):
        return function(images)
    return torch.cat(run_tasks(torch.no_grad()(function), images.split(rows, 3)), 3)


def channel_by_channel(
    function: Callable[[Tensor, Tensor], Tensor], images: Tensor, other: Tensor
) -> Tensor:
    """`function(images, other)`, if it treats each channel by itself. Both are `(B, C, ...)`."""
    if images.shape[1] == 1 or images[0].numel() <= _STRIP or not _are_plain(images, other):
        return function(images, other)
    pairs = list(zip(images.split(1, 1), other.split(1, 1), strict=True))
    return torch.cat(run_tasks(torch.no_grad()(lambda pair: function(*pair)), pairs), 1)


def _are_plain(images: Tensor, *others: Tensor) -> bool:
    """Other threads know nothing of this one's derivatives and transforms."""
    return images.is_cpu and has_values(images) and not any(map(is_tracked, (images, *others)))
