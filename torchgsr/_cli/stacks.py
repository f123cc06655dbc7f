"""`--stack`: pages or frames as clips and volumes, which wait on disk and go a tile at a time."""

import math
import re
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._files.page import Metadata, Page
from .._inputs.limits import MOST_CHANNELS
from .._inputs.warning import warn
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .axes import channel_of_page
from .stack_tasks import StackTask
from .tasks import Request, known_pixels

AXES = {"time": "TZ", "depth": "ZT"}  # ImageJ calls the pages of any plain stack slices.


def find_stacks(metadata: Metadata, count: int, along: str) -> list[list[list[int]]]:
    """For each stack and each of its planes, the numbers of the pages that are its channels."""
    runs, order = metadata.get("axes", []), np.array(metadata.get("order", range(count)))
    if not sum(math.prod(size for _, size in axes) for axes in runs) == len(order) == count:
        return [[[number] for number in range(count)]]
    stacks, first = [], 0
    for axes in runs:
        names, sizes = [name for name, _ in axes], [size for _, size in axes]
        numbers = order[first : first + math.prod(sizes)].reshape(sizes)
        first += numbers.size
        long = [name for name, size in axes if size > 1 and name not in "CS"]
        name = next((name for name in [*AXES[along], *long] if name in long), None)
        if name is None:
            stacks += numbers.reshape(-1, 1, 1).tolist()
        elif "nifti" in metadata and name == "Z" and sizes[names.index("T")] <= MOST_CHANNELS:
            # The volumes of a series show one anatomy, so they are filtered together.
            stacks += np.moveaxis(numbers, names.index("T"), -1).tolist()
        else:
            length = sizes[names.index(name)]
            stacks += np.moveaxis(numbers, names.index(name), -1).reshape(-1, length, 1).tolist()
    return stacks


def in_frame_order(path: Path) -> tuple[Any, ...]:
    """Folder by folder, with `frame2` before `frame10`."""
    parts = [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]
    return path.parent, parts, path


class _Spool:
    """A `(D, H, W, C)` array in a temporary file. Each plane is mapped only while it is used."""

    def __init__(self, file: IO[bytes], shape: tuple[int, ...], dtype: Any) -> None:
        self.file, self.shape, self.dtype = file, shape, np.dtype(dtype)
        self.mask: Callable[[np.ndarray], np.ndarray] = lambda values: values
        self._plane_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        zeros = bytes(self._plane_bytes)
        for _ in range(shape[0]):  # A full disk is an error here, and would be a crash in a map.
            file.write(zeros)
        file.flush()

    def plane(self, number: int) -> np.ndarray:
        return np.memmap(self.file, self.dtype, "r+", number * self._plane_bytes, self.shape[1:])

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        numbers = range(self.shape[0])[index[0]]
        return self.mask(np.stack([np.array(self.plane(n)[index[1:]]) for n in numbers]))

    def __setitem__(self, index: tuple[slice, ...], values: np.ndarray) -> None:
        for number, plane in zip(range(self.shape[0])[index[0]], values, strict=True):
            self.plane(number)[index[1:]] = np.ma.getdata(plane)


@dataclass(frozen=True)
class Stacking:
    along: str | None  # "time", "depth", or for a store "planes". With none, a file's axes decide.
    task: StackTask
    is_automatic: bool = False  # Then only a file's pages are stacked, if it has several.

    def planned(self, source: Source, request: Request, sample: np.ndarray | None = None) -> Tiler:
        with request.telling():
            tiler = self.task.tiler(source, request)
            return tiler.planned(source.sample() if sample is None else sample)

    @contextmanager
    def restored(
        self, pages: Sequence[Page], numbers: list[list[int]], request: Request
    ) -> Iterator[Callable[[int, int], np.ndarray]]:
        """`numbers` has a row of pages for each plane. Gives each result by its row and column."""
        first = pages[numbers[0][0]]
        channels = first.channels
        shape = len(numbers), *first.pixels.shape[:2], channels * len(numbers[0])
        with tempfile.TemporaryFile() as results:
            out = _Spool(results, shape, first.pixels.dtype)
            with tempfile.TemporaryFile() as inputs:
                spool = _Spool(inputs, shape, first.pixels.dtype)
                spool.mask = lambda values: known_pixels(replace(first, pixels=values))
                for plane, row in enumerate(numbers):
                    spool.plane(plane)[:] = np.dstack([_alike(pages[n], first) for n in row])
                with request.telling(), request.explaining():
                    self.task.restore(spool, out, self.along, request)

            def pixels(plane: int, column: int) -> np.ndarray:
                own = out.plane(plane)[..., column * channels : (column + 1) * channels]
                return np.array(own).reshape(first.pixels.shape)

            yield pixels

    def pages(
        self, pages: Sequence[Page], request: Request, spool: IO[bytes]
    ) -> Callable[[int], np.ndarray]:
        """The restored pixels of a page, by its number. Those that come early wait in `spool`."""

        def restore_all() -> Iterator[tuple[int, np.ndarray]]:
            metadata = pages[0].metadata
            stacks = find_stacks(metadata, len(pages), self.along or "depth")
            if len(stacks) == len(pages) > 1 and not self.is_automatic:
                warn("the file calls its pages channels, so they are filtered one by one")
            for numbers in stacks:
                channel = channel_of_page(metadata, len(pages), first := numbers[0][0])
                own = replace(request, page=first, channel=channel)
                with self.restored(pages, numbers, own) as pixels:
                    for plane, row in enumerate(numbers):
                        yield from ((n, pixels(plane, column)) for column, n in enumerate(row))

        restored, waiting = restore_all(), dict[int, int]()

        def pixels_at(wanted: int) -> np.ndarray:
            while wanted not in waiting:
                number, pixels = next(restored)
                if number == wanted:
                    return pixels
                waiting[number] = spool.seek(0, 2)
                np.save(spool, pixels)
            spool.seek(waiting.pop(wanted))
            return np.asarray(np.load(spool))

        return pixels_at


def _alike(page: Page, first: Page) -> np.ndarray:
    if (page.pixels.shape, page.pixels.dtype) != (first.pixels.shape, first.pixels.dtype):
        raise ValueError("its frames differ in size or depth, so they make no stack")
    return page.pixels
