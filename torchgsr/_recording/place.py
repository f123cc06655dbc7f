"""Where the images that a task works on lie in the batch that the user passed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple


class Pixel(NamedTuple):
    image: int = 0
    plane: int = 0
    row: int = 0
    column: int = 0


Move = Callable[[Pixel], Pixel | None]


@dataclass(frozen=True)
class Place:
    """It holds only functions, so a call that is not explained computes no coordinates."""

    inward: Move = lambda pixel: pixel  # From the user's pixel to the task's, if it has that one.
    outward: Move = lambda pixel: pixel
    reduction: int = 1  # The side of one of its pixels, in the user's.

    def then(self, inward: Move, outward: Move) -> "Place":
        return Place(_chained(self.inward, inward), _chained(outward, self.outward), self.reduction)

    def only(self, holds: Callable[[Pixel], object]) -> "Place":
        """For work whose result is kept only at some pixels."""
        return self.then(lambda pixel: pixel if holds(pixel) else None, lambda pixel: pixel)

    def picked(self, axis: str, chosen: Sequence[int]) -> "Place":
        """After indexing one axis with `chosen`."""

        def inward(pixel: Pixel) -> Pixel | None:
            index = getattr(pixel, axis)
            return pixel._replace(**{axis: chosen.index(index)}) if index in chosen else None

        return self.then(inward, lambda one: one._replace(**{axis: chosen[getattr(one, axis)]}))

    def merged(self, axis: str, runs: Sequence[int]) -> "Place":
        """After keeping the first index of each run. `runs` has each index's run."""
        return self.then(
            lambda one: one._replace(**{axis: runs[getattr(one, axis)]}),
            lambda one: one._replace(**{axis: runs.index(getattr(one, axis))}),
        )

    def starting_at(self, plane: int, row: int, column: int) -> "Place":
        """After cropping from this corner. With padding, the corner is negative."""

        def moved(sign: int) -> Move:
            return lambda p: Pixel(
                p.image, p.plane + sign * plane, p.row + sign * row, p.column + sign * column
            )

        return self.then(moved(-1), moved(1))

    def halved(self) -> "Place":
        place = self.then(
            lambda one: one._replace(row=one.row // 2, column=one.column // 2),
            lambda one: one._replace(row=2 * one.row, column=2 * one.column),
        )
        return replace(place, reduction=2 * self.reduction)

    def with_planes_as_images(self) -> "Place":
        def swapped(pixel: Pixel) -> Pixel:
            return pixel._replace(image=pixel.plane, plane=pixel.image)

        return self.then(swapped, swapped)

    @property
    def starts_in_first_image(self) -> bool:
        first = self.outward(Pixel())
        return first is not None and first.image == 0


def _chained(first: Move, second: Move) -> Move:
    return lambda pixel: None if (between := first(pixel)) is None else second(between)


NOWHERE = Place(lambda _: None, lambda _: None)  # For images that were derived from the user's.
