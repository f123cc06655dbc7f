"""The shrinkage rules. The Numba back end compiles these same functions for its SIMD type."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

EPSILON = 1e-16

# Singular values (..., r), noise level (..., 1) and group size, to the shrunk singular values.
Rule = Callable[[Tensor, Tensor, int], Tensor]


def soft_threshold(values: Tensor, weights: Tensor | float) -> Tensor:
    """Eq. 40, for values that are not negative."""
    return (values - weights).relu()


def classic_weights(singular_values: Tensor, c: Tensor | float) -> Tensor:
    """The original WNNM weights, `c / (s + ε)`."""
    return c / (singular_values + EPSILON)


def adaptive_weights(
    singular_values: Tensor, sigma: Tensor | float, group_size: int, c: Tensor | float = 1.0
) -> Tensor:
    """The weights of Eq. 41, `c·2√2·σ² / (γ + ε)`.

    `γ = sqrt(max(s²/k - σ², 0))` estimates the clean signal's spread along a singular vector, so
    strong structure is barely touched and directions that hold only noise are removed.

    Args:
        singular_values: `(..., r)`.
        sigma: The noise level; a tensor broadcasts against the singular values.
        group_size: Patches in a group, `k`.
        c: Larger values shrink more.
    """
    variance = sigma * sigma
    spread = (singular_values * singular_values / group_size - variance).relu().sqrt()
    return c * 8**0.5 * variance / (spread + EPSILON)


def uniform_weights(sigma: Tensor, group_size: int, c: float) -> Tensor:
    """NNM's one threshold, in units of the noise's typical singular value."""
    return c * group_size**0.5 * sigma


@dataclass(frozen=True)
class AdaptiveRule:
    """WNNM with the weights of Eq. 41."""

    c: float

    def __call__(self, values: Tensor, sigma: Tensor, group_size: int) -> Tensor:
        return soft_threshold(values, adaptive_weights(values, sigma, group_size, self.c))


@dataclass(frozen=True)
class UniformRule:
    """NNM: every singular value loses the same amount."""

    c: float

    def __call__(self, values: Tensor, sigma: Tensor, group_size: int) -> Tensor:
        return soft_threshold(values, uniform_weights(sigma, group_size, self.c))


# These are monotonic in the singular value, and the Numba back end compiles them.
BuiltInRule = AdaptiveRule | UniformRule
