"""A search over the columns that decide a schedule's time, one column and one pass at a time."""

import math
from collections.abc import Iterator
from statistics import mean

from torchgsr._presets.tables import Row

from .cost import metered
from .least_squares import Problem

_RADII = 3, 5, 7, 11, 15, 19, 23, 31  # Their windows fill whole vectors.
_GROUPS = 16, 24, 32, 40, 48, 56, 64  # Larger ones are too large for the GPU's kernels.
_FLATNESSES = 0.0, 0.02, 0.035, 0.06, 0.1, 0.14, 0.2, 0.3, 0.45, 0.7, 1.0
_NARROW = 32  # A group's shorter side.
_LEAST_GAIN = 0.001  # In dB. A smaller one is chance.


def score(problems: list[Problem]) -> tuple[float, float]:
    """The mean PSNR, and the nanoseconds for each value."""
    with metered() as meter:
        errors = [problem() for problem in problems]
    psnr = mean(10 * math.log10(255**2 / float(error.square().mean())) for error in errors)
    return psnr, meter.nanoseconds / sum(error.numel() for error in errors)


def _moves(row: Row, direction: int) -> Iterator[Row]:
    """Edits that save time in direction -1, and that take more in direction 1."""
    ladders = ("flatness", _FLATNESSES[::-1]), ("radius", _RADII), ("group", _GROUPS)
    for column, ladder in ladders:
        place = min(range(len(ladder)), key=lambda n: abs(ladder[n] - row[column])) + direction
        if 0 <= place < len(ladder):
            yield {column: ladder[place]}
    for prefix in ("", "last_") if "last_patch" in row else ("",):
        patch, stride = f"{prefix}patch", f"{prefix}stride"
        if 2 <= row[stride] - direction <= row[patch]:
            yield {stride: row[stride] - direction}
        if row[patch] + direction >= 3:
            side = row[patch] + direction
            yield {patch: side, stride: min(max(row[stride] + direction, 2), side)}


def _is_wide(row: Row) -> bool:
    """Whether a GPU needs its larger kernel, which is several times as slow."""
    side = max(row["patch"], row.get("last_patch", 0))
    return bool(min(row["group"], row.get("joint", 1) * row.get("depth", 1) * side**2) > _NARROW)


def search(rows: list[Row], problems: list[Problem], price: float) -> None:
    """Edit `rows` in place. `price` is the gain in dB that is worth 2.7 times the time."""

    def value() -> float:
        psnr, time = score(problems)
        return psnr - price * math.log(time)

    best = value()
    for row in reversed(rows):
        settled = set[str]()
        for direction in -1, 1:
            for move in _moves(row, direction):
                if next(iter(move)) in settled or _is_wide(row | move) > _is_wide(row):
                    continue
                before = dict(row)
                row.update(move)
                if (found := value()) > best + _LEAST_GAIN:
                    best = found
                    settled.add(next(iter(move)))
                else:
                    row.update(before)
