"""The total weight that tapered patches put on each pixel."""

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["pixels", "elements"])
def spread_corners(
    counts: tl.tensor,
    offsets: tl.tensor,
    weights: tl.tensor,
    covered: tl.tensor,
    pixels: tl.tensor,
    elements: tl.tensor,
    RUN: tl.constexpr,
) -> None:
    """`counts` has how many patches start at each pixel. None of them crosses a border."""
    places = tl.program_id(0) * RUN + tl.arange(0, RUN)
    total = tl.zeros((RUN,), tl.float32)
    for element in range(elements):
        corners = places - tl.load(offsets + element).to(tl.int32)
        found = tl.load(counts + corners, (corners >= 0) & (places < pixels), other=0.0)
        total += tl.load(weights + element) * found
    tl.store(covered + places, total, places < pixels)
