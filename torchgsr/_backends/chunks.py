"""Running tensor work in chunks that fit a memory budget."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from torch import Tensor

from ..ops._device import has_values, is_out_of_memory
from .threads import stream_tasks

Result = TypeVar("Result")

CPU_BUDGET = 32 << 20  # Bytes a thread. With smaller chunks the threads queue for Python's lock.
DEVICE_BUDGET = 512 << 20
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
        except RuntimeError as error:
            if len(chunk) == 1 or not is_out_of_memory(error):
                raise
            size = len(chunk) // 2
        else:
            done = chunk.stop
            yield result
