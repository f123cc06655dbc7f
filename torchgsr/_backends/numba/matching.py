"""Block matching, with neighbouring candidates in the lanes."""

from typing import Any

import numpy as np

from .compiling import entry_point, stage
from .lanes import (
    LANES,
    Lanes,
    LanesArray,
    QuadArray,
    count_bits,
    mask_bits,
    quad,
    sum_lanes,
    where,
)
from .memory import as_lanes, as_quads, load
from .order import first_lanes
from .workspace import aligned_zeros, round_up

ROWS = 4  # Rows of candidates that are measured at once.
_INFINITY_BITS = 0x7F800000


@stage
def add_square(total: Lanes, difference: Lanes) -> Lanes:
    return total + difference * difference


@stage
def measure_distances(
    pixels: np.ndarray,
    width: int,
    columns: np.ndarray,
    side: int,
    reference: int,
    window: int,
    barred: LanesArray,
    distances: LanesArray,
) -> None:
    """Squared distances from the patch at `reference` to those in the window at `window`.

    They start from `barred`, which is infinite past the window's edges and 0 inside them.
    Candidates one under another share most of their pixels, which slide through `a` to `d`.
    """
    for block in range(distances.shape[0] // ROWS):
        row = block * ROWS
        for col in range(distances.shape[1]):
            first, second = barred[row, col], barred[row + 1, col]
            third, fourth = barred[row + 2, col], barred[row + 3, col]
            for column in range(len(columns)):
                own = reference + columns[column]
                top = window + columns[column] + row * width + col * LANES
                b, c = load(pixels, top), load(pixels, top + width)
                d = load(pixels, top + 2 * width)
                for down in range(side):
                    a, b, c, d = b, c, d, load(pixels, top + (down + 3) * width)
                    value = pixels[np.uint64(own + down * width)]
                    first, second = add_square(first, a - value), add_square(second, b - value)
                    third, fourth = add_square(third, c - value), add_square(fourth, d - value)
            distances[row, col], distances[row + 1, col] = first, second
            distances[row + 2, col], distances[row + 3, col] = third, fourth


@stage
def as_float(bits: int) -> Any:
    return np.int32(bits).view(np.float32)


@stage
def count_below(distances: QuadArray, limit: float) -> int:
    counts = quad(0)
    for index in range(len(distances)):
        counts += where(distances[index] < limit, 1, 0)
    return int(sum_lanes(counts))


@stage
def find_cutoff(distances: QuadArray, wanted: int, guess: int) -> tuple[int, int]:
    """Bisect for a cutoff with `wanted` distances below it, which is cheaper than sorting.

    Cutoffs are the bits of a float. Returns one, and how many of the distances equal to it are
    needed as well when a tie leaves no exact answer.
    """
    low, high, below_low = 0, _INFINITY_BITS, 0
    probe, step = guess, 1 << 21  # Neighbours have similar cutoffs, so widen from the guess.
    while high - low > 1:
        below = count_below(distances, as_float(probe))
        if below == wanted:
            return probe, 0
        if below < wanted:
            low, below_low = probe, below
            probe = min(probe + step, (low + high) // 2)
        else:
            high = probe
            probe = max(probe - step, (low + high) // 2)
        step = min(2 * step, _INFINITY_BITS)
    return low, wanted - below_low


@stage
def collect(
    distances: QuadArray, cutoff: int, ties: int, starts: np.ndarray, group: np.ndarray
) -> None:
    """Fill `group[1:]` with the corners under the cutoff and the first `ties` that are on it.

    `starts` has the corner of the first candidate in each `Lanes` of `distances`.
    """
    found = 1
    limit = as_float(cutoff + (ties > 0))
    for index in range(len(distances)):
        chosen = mask_bits(distances[index] < limit)
        certain = mask_bits(distances[index] < as_float(cutoff))
        while chosen:
            bit = chosen & -chosen
            chosen ^= bit
            if not bit & certain:
                if ties == 0:
                    continue
                ties -= 1
            place = np.uint64(4 * LANES * index + count_bits(bit - 1))
            group[found] = starts[place // np.uint64(LANES)] + np.int64(place % np.uint64(LANES))
            found += 1


@entry_point("void(f4[::1], i8, i8[::1], i8, i8, i8, i8[::1], i8[:, ::1], i8[:, ::1])")
def match_groups(
    pixels: np.ndarray,
    width: int,
    columns: np.ndarray,
    side: int,
    window_height: int,
    window_width: int,
    references: np.ndarray,
    windows: np.ndarray,
    groups: np.ndarray,
) -> None:
    """Fill each row of `groups` with its reference and then its matches, in raster order.

    Positions are indices into `pixels`, flattened planes `width` wide with `ROWS` spare rows and
    `LANES` spare numbers after them. `columns` lead from a patch's corner to the top of each of its
    columns, through all its planes and channels, and `side` is the height of such a column.
    """
    height, vectors = round_up(window_height, ROWS), round_up(window_width, LANES) // LANES
    storage = aligned_zeros(windows.shape[1] * height, vectors)
    distances, flat = as_lanes(storage), as_quads(storage.reshape(-1))
    starts, cutoff = np.empty(len(storage) * vectors, np.int64), _INFINITY_BITS // 2
    barred = as_lanes(aligned_zeros(height, vectors))
    for row in range(height):
        for col in range(vectors):
            inside = first_lanes(window_width - col * LANES if row < window_height else 0)
            barred[row, col] = where(inside, 0, np.inf)
    for index in range(len(references)):
        reference = references[index]
        for member in range(groups.shape[1]):  # Valid corners, even if every distance is NaN.
            groups[index, member] = reference
        if reference < 0:  # It is idle.
            continue
        for plane in range(windows.shape[1]):
            window, top = windows[index, plane], plane * height
            part = distances[top : top + height]
            measure_distances(pixels, width, columns, side, reference, window, barred, part)
            for row in range(height):
                for col in range(vectors):
                    starts[(top + row) * vectors + col] = window + row * width + col * LANES
            if 0 <= reference - window < window_height * width:
                row, col = divmod(reference - window, width)
                storage[top + row, col] = np.inf
        cutoff, ties = find_cutoff(flat, groups.shape[1] - 1, cutoff)
        collect(flat, cutoff, ties, starts, groups[index])
