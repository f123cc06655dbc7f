"""`--stack`: pages or frames as clips and volumes, a window at a time."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from .._api.denoise import denoise_batch
from .._api.estimate import model_of
from .._files.page import LazyPages, Page
from .._solvers.long_stacks import cross_faded, windows
from .tasks import Request, known_pixels

_MEASURED_PLANES = 16
_AXES = {"time": "TZ", "depth": "ZT"}  # ImageJ calls the pages of any plain stack slices.


def find_stacks(runs: list[list[tuple[str, int]]], count: int, along: str) -> list[list[int]]:
    """The numbers of the pages in each stack. `runs` are the file's axes, if it names them."""
    if sum(math.prod(size for _, size in axes) for axes in runs) != count:
        return [list(range(count))]
    stacks, first = [], 0
    for axes in runs:
        sizes = [size for _, size in axes]
        numbers, first = (
            first + np.arange(math.prod(sizes)).reshape(sizes),
            first + math.prod(sizes),
        )
        long = [name for name, size in axes if size > 1 and name not in "CS"]
        name = next((name for name in [*_AXES[along], *long] if name in long), None)
        if name is None:
            stacks += numbers.reshape(-1, 1).tolist()
            continue
        axis = [own for own, _ in axes].index(name)
        stacks += np.moveaxis(numbers, axis, -1).reshape(-1, sizes[axis]).tolist()
    return stacks


def in_frame_order(path: Path) -> list[Any]:
    """`frame2` comes before `frame10`."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


@dataclass(frozen=True)
class Stacking:
    along: str  # "time" or "depth".
    sigma: float | None
    hot_pixels: bool

    def planes(self, pages: Sequence[Page], request: Request) -> Iterator[NDArray[Any]]:
        """The restored pixels of each page of one stack, in order."""
        content, first = "video" if self.along == "time" else "volume", pages[0].pixels

        def load(numbers: Sequence[int]) -> Any:
            planes = [known_pixels(pages[number]) for number in numbers]
            if any((one.shape, one.dtype) != (first.shape, first.dtype) for one in planes):
                raise ValueError("its frames differ in size or depth, so they make no stack")
            stack = np.ma.stack(planes) if np.ma.isMaskedArray(planes[0]) else np.stack(planes)
            return request.batch(stack, content)

        noise: Any = self.sigma
        if noise is None:
            noise = model_of(load(range(0, len(pages), -(-len(pages) // _MEASURED_PLANES))))
            request.tell(f"found {noise}")
        options, give_back = request.options._replace(progress=False), load([0]).give_back

        def restore(part: slice) -> torch.Tensor:
            batch = replace(load(range(len(pages))[part]), give_back=lambda floats: floats)
            return denoise_batch(batch, noise, options, self.hot_pixels)  # type: ignore[no-any-return]

        with tqdm(total=len(pages), unit="plane", leave=None, disable=None) as bar:
            for finished in cross_faded(windows(len(pages), first.size), restore):
                bar.update(finished.shape[2])
                for number in range(finished.shape[2]):
                    yield give_back(finished[:, :, number, None])[0]
                del finished

    def pages(
        self, pages: Sequence[Page], request: Request, spool: IO[bytes]
    ) -> Callable[[int], NDArray[Any]]:
        """The restored pixels of a page, by its number. Those that come early wait in `spool`."""

        def restore_all() -> Iterator[tuple[int, NDArray[Any]]]:
            for numbers in find_stacks(pages[0].metadata.get("axes", []), len(pages), self.along):
                own = LazyPages(len(numbers), lambda n, numbers=numbers: pages[numbers[n]])  # type: ignore[misc]
                yield from zip(
                    numbers, self.planes(own, replace(request, page=numbers[0])), strict=True
                )

        restored, waiting = restore_all(), dict[int, int]()

        def pixels_at(wanted: int) -> NDArray[Any]:
            while wanted not in waiting:
                number, pixels = next(restored)
                if number == wanted:
                    return pixels
                waiting[number] = spool.seek(0, 2)
                np.save(spool, pixels)
            spool.seek(waiting.pop(wanted))
            return np.asarray(np.load(spool))

        return pixels_at
