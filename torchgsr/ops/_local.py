"""Local means of planes at several scales, enlargements, square blocks, and a linear ramp."""

from torch import Tensor

from ._pyramid import binomial, double, extend, halve


def blur(planes: Tensor, times: int = 1) -> Tensor:
    """A binomial blur. Each time adds half a square pixel to its kernel's variance."""
    planes = extend(extend(planes, -2, times, times), -1, times, times)
    for _ in range(times):
        planes = binomial(planes)
    return planes


def finest_detail(planes: Tensor) -> Tensor:
    """Second differences along both axes, scaled so that white noise keeps its level."""
    return planes.diff(2, dim=-1).diff(2, dim=-2) / 6


def reduced(planes: Tensor, halvings: int) -> Tensor:
    """Means of squares of `2**halvings` pixels a side."""
    for _ in range(halvings):
        planes = halve(planes)
    return planes


def enlarged(planes: Tensor, halvings: int, like: Tensor) -> Tensor:
    """Linear interpolation to the size of `like`, from what `reduced` made of it."""
    for left in reversed(range(halvings)):
        planes = double(planes, like[..., :: 2**left, :: 2**left])
    return planes


def repeated(planes: Tensor, factor: int) -> Tensor:
    """Each pixel becomes a square of this side."""
    if factor == 1:
        return planes
    return planes.repeat_interleave(factor, -2).repeat_interleave(factor, -1)


def local_mean(planes: Tensor, halvings: int) -> Tensor:
    """Nearly a Gaussian blur, with a standard deviation of about `2**halvings` pixels."""
    return enlarged(blur(reduced(planes, halvings)), halvings, planes)


def blocks_of(planes: Tensor, side: int, step: int) -> Tensor:
    """`(..., n, side, side)`: squares whose corners are `step` apart."""
    return planes.unfold(-2, side, step).unfold(-2, side, step).flatten(-4, -3)


def ramp(values: Tensor, start: float, stop: float) -> Tensor:
    """From 0 at `start` to 1 at `stop`, so that no edge shows where a decision changes."""
    return ((values - start) / (stop - start)).clamp(0, 1)
