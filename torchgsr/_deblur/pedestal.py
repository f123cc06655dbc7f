"""The camera's pedestal and noise in a measured PSF, such as a picture of a bead.

The pedestal is the level at which the kernel's darkest part is flat. The noise is removed on a
multiresolution support (Starck, Murtagh and Bijaoui, 1995): each value is the mean over the
smallest window in which it stands out of the noise. So faint tails stay, if they are wide.
"""

import math
from typing import NamedTuple

import numpy as np

_LEAST_VALUES = 81  # A smaller kernel has no room for a background.
_DARK = 1 / 8  # The share of the kernel that gives the level. As many again give its slope.
_SIGNIFICANT = 3.0  # In standard errors.
_TAIL = 4.0  # A tail that falls as 1/r², or faster, is at most this many times its slope.
_NEIGHBOURHOOD = 0.1  # Of the longest side: the reach of the window that tells dark from light.
_MOSTLY_DARK = 0.25  # On a pedestal, the kernel's median is in this lowest share of its range.
_MOSTLY_ZERO = 0.9  # Of the darkest part, in a kernel that was drawn or estimated.
_ROUNDING = 1e-6  # Of the peak.


class Pedestal(NamedTuple):
    level: float
    noise: float  # A value's standard deviation.


def find_pedestal(kernel: np.ndarray) -> Pedestal | None:
    """`None` for a kernel that is clean, as computed and drawn ones are."""
    if kernel.size < _LEAST_VALUES:
        return None
    # A value is ranked by its neighbours alone, so that its own noise does not bias the level.
    reach = max(int(_NEIGHBOURHOOD * max(kernel.shape)), 1)
    neighbours = _window_sums(np.ones_like(kernel), reach) - 1
    around = ((_window_sums(kernel, reach) - kernel) / neighbours).ravel()
    count = int(_DARK * kernel.size)
    order = np.argpartition(around, (count, 2 * count))[: 2 * count]
    dark = kernel.ravel()[order]
    if kernel.min() == 0 and np.mean(dark[:count] == 0) > _MOSTLY_ZERO:
        return None
    level, slope = dark[:count].mean(), abs(dark[count:].mean() - dark[:count].mean())
    noise = 0.0 if _is_symmetric(kernel) else float(dark[:count].std())
    height = kernel.max() - level
    stands_out = height > 2 * _threshold(kernel) * noise
    if not stands_out or np.median(kernel) - level >= _MOSTLY_DARK * height:
        return None
    if slope > _SIGNIFICANT * noise * math.sqrt(2 / count):
        level = level - slope / 2 if level > _TAIL * slope else 0
    is_noisy_round_zero = noise > 0 and dark.min() < 0 < dark.max()
    is_there = max(abs(level), noise * is_noisy_round_zero) > _ROUNDING * height
    return Pedestal(float(level), noise) if is_there else None


def without_pedestal(kernel: np.ndarray, pedestal: Pedestal) -> np.ndarray:
    signal = kernel - pedestal.level
    if not pedestal.noise:
        return signal.clip(0)
    result, is_left = np.zeros_like(signal), np.ones(signal.shape, bool)
    level_variance, reach = 1 / (_DARK * kernel.size), 0
    while 4 * reach < max(kernel.shape):
        counts = _window_sums(is_left.astype(float), reach).clip(1)
        means = _window_sums(signal * is_left, reach) / counts
        errors = pedestal.noise * np.sqrt(1 / counts + level_variance)
        is_found = is_left & (means > _threshold(kernel) * errors)
        result[is_found], is_left = means[is_found], is_left & ~is_found
        reach = max(2 * reach, 1)
    return result


def _threshold(kernel: np.ndarray) -> float:
    """The universal threshold, in σ, which pure noise seldom passes anywhere in the kernel."""
    return math.sqrt(2 * math.log(kernel.size))


def _is_symmetric(kernel: np.ndarray) -> bool:
    """Whether a half turn leaves each plane as it is, which noise would not allow."""
    height, width = kernel.shape[-2:]
    about_the_centre = kernel[..., 1 - height % 2 :, 1 - width % 2 :]
    return any(
        np.allclose(one, one[..., ::-1, ::-1], 0, _ROUNDING * kernel.max())
        for one in (kernel, about_the_centre)
    )


def _window_sums(values: np.ndarray, reach: int) -> np.ndarray:
    """Over the values that are at most `reach` away along every axis."""
    for axis, length in enumerate(values.shape):
        totals, places = np.insert(values.cumsum(axis), 0, 0, axis), np.arange(length)
        first, last = (places - reach).clip(0), (places + reach + 1).clip(max=length)
        values = totals.take(last, axis) - totals.take(first, axis)
    return values
