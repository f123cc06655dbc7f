"""One core's peak arithmetic rate, in the vector type that the kernels use."""

import numba

from torchgsr._backends.numba.lanes import LANES, quad, sum_lanes

from .contest import timed

_STEPS = 20_000_000


@numba.njit
def _multiply_and_add(factor: float) -> float:
    """Twelve independent chains, which are enough to hide the instruction's latency."""
    first, second, third = quad(factor), quad(2 * factor), quad(3 * factor)
    for _ in range(_STEPS):
        first, second, third = (
            first * factor + factor,
            second * factor + factor,
            third * factor + factor,
        )
    return float(sum_lanes(first + second + third))


def peak_rate() -> float:
    """Floating-point operations a second."""
    return 2 * 12 * LANES * _STEPS / min(timed(_multiply_and_add, 0.5)[1] for _ in range(4))
