"""What a back end provides, and how autograd sees any of them."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..ops._decompositions import by_gram
from ..ops._derivatives import Step, recomputed
from ..ops._device import has_tangent, is_tracked, is_transformed
from ..ops._grid import Search
from ..ops._groups import Groups, gather
from ..ops._rules import BuiltInRule, Rule
from ..ops._shrinkage import shrink_groups

_CHECKPOINTED_GROUPS = 1024


class Backend(Protocol):
    """Its functions get contiguous `(C, S, D, H, W)` planes that autograd is not watching."""

    @property
    def BLOCK(self) -> int:
        """Groups that it takes in one call. This bounds its memory on large images."""

    def match(self, guide: Tensor, search: Search) -> Tensor:
        """The `(N, k)` corners of the groups, each reference first.

        A negative reference is idle, and fills its row. Off the CPU such rows reach the functions
        below, which must add nothing for them.
        """

    def coverage(self, groups: Groups, like: Tensor) -> Tensor:
        """The total weight that the patches put on each pixel, `(S, D, H, W)`."""

    def shrink(self, groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
        """Shrink each group at its level in `sigma`, and sum the tapered patches into planes."""

    def differentiate(
        self, groups: Groups, rule: Rule, steps: Sequence[Step], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        """A derivative of `shrink`. `tensors` are its planes and sigma, then the directions."""

    def energy(self, groups: Groups, steps: Sequence[Step], *tensors: Tensor) -> tuple[Tensor, ...]:
        """Each group's energy, or a derivative. `tensors` are planes, weights and directions."""


def match(backend: Backend, guide: Tensor, search: Search) -> Tensor:
    """`backend.match`, with the search's followers in their leaders' groups."""

    def evaluate(_: object, guide: Tensor, references: Tensor, windows: Tensor) -> tuple[Tensor]:
        return (backend.match(guide, search._replace(references=references, windows=windows)),)

    (corners,) = recomputed(
        evaluate, guide.detach().contiguous(), search.references, search.windows
    )
    if (followers := search.followers) is not None:
        last = corners[:, -followers.shape[1] :]
        torch.where(followers > 0, followers, last, out=last)
    return corners


def coverage(backend: Backend, groups: Groups, like: Tensor) -> Tensor:
    def evaluate(_: object, corners: Tensor, like: Tensor) -> tuple[Tensor]:
        return (backend.coverage(groups._replace(corners=corners), like),)

    return recomputed(evaluate, groups.corners, like.detach())[0]


def shrink(backend: Backend, groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
    """`backend.shrink` with derivatives. It keeps planes and corners for them, and no groups."""
    if not isinstance(rule, BuiltInRule) and is_tracked(_probe(rule, groups, planes)):
        return _under_autograd(groups, rule, planes, sigma)

    def evaluate(steps: Sequence[Step], corners: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        plain, tensors = groups._replace(corners=corners), tuple(t.contiguous() for t in tensors)
        if not steps:
            return (backend.shrink(plain, rule, *tensors),)
        steps = [step._replace(varied=step.varied[1:]) for step in steps]
        return backend.differentiate(plain, rule, steps, *tensors)

    return recomputed(evaluate, groups.corners, planes, sigma)[0]


def energy(backend: Backend, groups: Groups, planes: Tensor, weights: Tensor) -> Tensor:
    """`(N,)`, with derivatives for the planes."""

    def evaluate(steps: Sequence[Step], corners: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        steps = [step._replace(varied=step.varied[1:]) for step in steps]
        plain = (tensor.contiguous() for tensor in tensors)
        return backend.energy(groups._replace(corners=corners), steps, *plain)

    return recomputed(evaluate, groups.corners, planes, weights)[0]


def _probe(rule: Rule, groups: Groups, planes: Tensor) -> Tensor:
    """What the rule makes of constants. It is tracked if the rule has parameters."""
    size = groups.corners.shape[1]
    values = planes.detach().new_ones(1, min(len(groups.weights(planes)), size))
    return rule(values, values[:, :1], size)


def _under_autograd(groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
    """Only autograd itself can find the tensors that a user's rule closes over."""

    def run(planes: Tensor, sigma: Tensor, corners: Tensor) -> Tensor:
        own = groups._replace(corners=corners)
        indices = own.indices(planes)
        shrunk = own.unless_idle(shrink_groups(gather(planes, indices), sigma, rule, by_gram))
        shrunk = (shrunk * groups.weights(planes)).flatten()
        return shrunk.new_zeros(planes.numel()).index_add(0, indices.flatten(), shrunk)

    sums = torch.zeros_like(planes)
    parts = (whole.split(_CHECKPOINTED_GROUPS) for whole in (sigma, groups.corners))
    is_forward = any(map(has_tangent, (planes, sigma, _probe(rule, groups, planes))))
    for part in zip(*parts, strict=True):
        if is_forward or is_transformed(sums):  # Both refuse checkpoints.
            sums = sums + run(planes, *part).view_as(planes)
        else:
            sums = sums + checkpoint(run, planes, *part, use_reentrant=False).view_as(planes)
    return sums
