"""Gram matrices and `eigh`: any rule, on any device."""

from functools import partial

from torch import Tensor

from ..ops._decompositions import by_gram, by_gram_unless
from ..ops._device import has_values
from ..ops._rules import BuiltInRule, Rule
from ..ops._shrinkage import shrink_groups
from .chunked import Chunked


def _shrink_groups(groups: Tensor, sigma: Tensor, rule: Rule, order: int) -> Tensor:
    """About a third of groups shrink to their mean patch, and need no `eigh`.

    Picking them out would stall a GPU, and is only sound for a rule that is known to be monotonic.
    """
    if not (groups.is_cpu and has_values(groups) and isinstance(rule, BuiltInRule)):
        return shrink_groups(groups, sigma, rule, by_gram, order)
    level, size = sigma.detach(), groups.shape[-1]
    decompose = partial(by_gram_unless, vanishes=lambda value: rule(value, level, size) == 0)
    return shrink_groups(groups, sigma, rule, decompose, order)


BACKEND = Chunked(_shrink_groups)
