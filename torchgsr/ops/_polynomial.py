"""The adaptive rule as a polynomial, for the back ends that have no eigensolver.

For a squared singular value `s²`, let `w = τ/(s² + τ)`. The share of it that the rule removes is
close to `w·q(1 - 2w)`, for a short Chebyshev series `q`.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from ._rules import AdaptiveRule

_DEGREE = 20  # With 12, the steepest rules are up to 0.05 dB off.
LEAST_TAU = 2e-6  # Of a group's energy, which keeps the inverse within reach of float32.
_CENTRE_GAIN = 0.15  # The series is most exact around `w = 1/2`, so the curve's knee is put there.


def tau_over_variance(rule: AdaptiveRule, group_size: int) -> float:
    return rule.curve(group_size).reaching(_CENTRE_GAIN) * group_size


@lru_cache(maxsize=1024)
def removal_series(rule: AdaptiveRule, group_size: int) -> tuple[float, ...]:
    """The terms of `q`, by least squares weighted with the size of what an error would change."""
    curve = rule.curve(group_size)
    t = chebyshev.chebpts1(1024)
    w = (1 - t) / 2
    a = curve.reaching(_CENTRE_GAIN) * (1 / w - 1)
    kept = np.maximum(a, curve.threshold)
    removed = curve.weight / np.sqrt(kept * (curve.rise * kept + curve.base))
    return tuple(chebyshev.chebfit(t, removed / w, _DEGREE, w=w * np.sqrt(a + 0.3)).tolist())
