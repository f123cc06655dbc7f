"""Singular value thresholding of groups."""

from collections.abc import Callable

from torch import Tensor

from ._rules import Rule, soft_threshold
from ._spectral import Decomposition, map_singular_values


def nnm(groups: Tensor, threshold: Tensor | float) -> Tensor:
    """Singular value thresholding: the `X` that minimises `½‖Y - X‖² + threshold·‖X‖*`.

    Args:
        groups: The matrices `Y`, `(..., m, k)`.
        threshold: A number, or `(..., 1)` for one a group.
    """
    return wnnm(groups, threshold)


def wnnm(groups: Tensor, weights: Tensor | float | Callable[[Tensor], Tensor]) -> Tensor:
    """Weighted thresholding: the `X` that minimises `½‖Y - X‖² + Σ weights[j]·s[j](X)`.

    That holds when the weights do not decrease, which `classic_weights` and `adaptive_weights`
    ensure. The gradient is finite at repeated singular values.

    Args:
        groups: The matrices `Y`, `(..., m, k)`.
        weights: `(..., min(m, k))`, for the singular values from the largest down; or a function
            that computes them from those, such as `lambda s: adaptive_weights(s, sigma, k)`.
    """
    return map_singular_values(
        groups, lambda s: soft_threshold(s, weights(s) if callable(weights) else weights)
    )


def shrink_groups(groups: Tensor, sigma: Tensor, rule: Rule, decompose: Decomposition) -> Tensor:
    """Apply `rule` to what is left of each `(m, k)` group once its mean patch is taken out."""
    mean = groups.mean(-1, keepdim=True)
    noise, group_size = sigma.unsqueeze(-1), groups.shape[-1]
    return mean + map_singular_values(
        groups - mean, lambda s: rule(s, noise, group_size), decompose
    )
