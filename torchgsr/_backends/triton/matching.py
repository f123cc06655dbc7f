"""Block matching: one program holds a whole window's distances, and picks the nearest unsorted."""

import triton
import triton.language as tl

_INFINITY_BITS: tl.constexpr = tl.constexpr(0x7F800000)


@triton.jit
def locate_candidates(
    windows: tl.tensor, places: tl.tensor, CANDIDATES: tl.constexpr, ONE_PLANE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Each candidate's corner, in raster order. The spare ones repeat the first.

    `places` has each one's plane, or -1 if it is spare, and then its offset in that plane's window.
    """
    number = tl.arange(0, CANDIDATES)
    plane, inside = tl.load(places + number), tl.load(places + CANDIDATES + number)
    first = tl.load(windows) if ONE_PLANE else tl.load(windows + tl.maximum(plane, 0))
    return first.to(tl.int32) + inside, plane >= 0


@triton.jit
def measure_distances(
    pixels: tl.tensor,
    rows: tl.tensor,
    row_count: tl.tensor,
    reference: tl.tensor,
    corners: tl.tensor,
    SIDE: tl.constexpr,
) -> tl.tensor:
    """`rows` lead from a corner to each row of its patch, whose `SIDE` pixels lie side by side."""
    total = tl.zeros(corners.shape, tl.float32)
    for row in range(row_count):
        start = pixels + tl.load(rows + row)
        own, others = start + reference, start + corners
        for col in tl.static_range(SIDE):
            difference = tl.load(others + col) - tl.load(own + col)
            total += difference * difference
    return total


@triton.jit
def find_cutoff(keys: tl.tensor, wanted: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Bisect for a key with `wanted` keys below it, or with as many as ties allow."""
    low, high, below_low = 0, _INFINITY_BITS + 1, 0
    while (high - low > 1) & (below_low < wanted):
        middle = low + ((high - low) >> 1)
        below = -tl.sum((keys - middle) >> 31)  # The sign bit takes less work than a comparison.
        if below <= wanted:
            low, below_low = middle, below
        else:
            high = middle
    return low, below_low


@triton.jit
def collect(
    keys: tl.tensor,
    corners: tl.tensor,
    cutoff: tl.tensor,
    below: tl.tensor,
    wanted: tl.tensor,
    group: tl.tensor,
) -> None:
    """Write the corners under the cutoff, and as many of the first on it as are still wanted."""
    nearer, tied = keys < cutoff, keys == cutoff
    counts = tl.cumsum(nearer.to(tl.int32) + (tied.to(tl.int32) << 16), 0)  # Both in one scan.
    ties = counts >> 16
    place = (counts & 0xFFFF) + tl.minimum(ties, wanted - below)
    tl.store(group + place, corners.to(tl.int64), nearer | (tied & (ties <= wanted - below)))


@triton.jit(do_not_specialize=["planes", "row_count", "size"])
def match_groups(
    pixels: tl.tensor,
    rows: tl.tensor,
    references: tl.tensor,
    windows: tl.tensor,
    groups: tl.tensor,
    places: tl.tensor,
    planes: tl.tensor,
    row_count: tl.tensor,
    size: tl.tensor,
    SIDE: tl.constexpr,
    CANDIDATES: tl.constexpr,
    ONE_PLANE: tl.constexpr,
) -> None:
    """Fill a row of `groups` with its reference and then its matches, in raster order."""
    number = tl.program_id(0)
    reference, group = tl.load(references + number).to(tl.int32), groups + number * size
    if reference < 0:  # It is idle.
        members = tl.arange(0, CANDIDATES)
        tl.store(group + members, reference.to(tl.int64), members < size)
        return
    corners, exists = locate_candidates(windows + number * planes, places, CANDIDATES, ONE_PLANE)
    distances = measure_distances(pixels, rows, row_count, reference, corners, SIDE)
    # Such floats sort as their bits do. A NaN counts as infinite, so that a group is always full.
    keys = tl.minimum(distances.to(tl.int32, bitcast=True) & 0x7FFFFFFF, _INFINITY_BITS)
    keys = tl.where(exists & (corners != reference), keys, _INFINITY_BITS + 1)
    cutoff, below = find_cutoff(keys, size - 1)
    tl.store(group, reference.to(tl.int64))
    collect(keys, corners, cutoff, below, size - 1, group)
