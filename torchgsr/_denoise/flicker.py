"""Telling noise that stays in a still scene from a scene that moves. Both change in each frame."""

from torch import Tensor

from .._measure.differences import fresh_variance
from .._measure.signal import Signal
from ..ops._local import local_mean, ramp
from ..ops._statistics import Units

# Of the input's variance that is new in each frame, the most that a filter leaves as noise.
_MOST_NOISE_LEFT = 0.15
# The power that a harder filter takes in addition, as a share of what the first one took. Up to
# the first limit that is noise, and from the second it is the scene.
_ONLY_NOISE, _ONLY_SCENE = 0.1, 0.6
_TINY = 1e-12


def flickering_share(y: Tensor, x: Tensor) -> Tensor:
    """The share of the result `x`'s variance that is new in each frame. 0 if the scene moves."""
    before, after = (fresh_variance(one).mean() for one in (y, x))
    share = after / x.var((3, 4)).mean().clamp(min=_TINY)
    return share * (after < _MOST_NOISE_LEFT * before)


def harder_where_still(given: Signal, result: Tensor, harder: Tensor) -> Tensor:
    """`harder`, except where it takes more from `result` than noise could have left there."""
    scale = Units.of(given.images, given.dtype, by_channel=True).scale
    first, extra = (
        ((one - result) / scale).to(given.dtype).square() for one in (given.images, harder)
    )
    shares = local_mean(extra, 2) / (local_mean(first.mean(2, keepdim=True), 2) + _TINY)
    moving = ramp(shares.amax(1, keepdim=True), _ONLY_NOISE, _ONLY_SCENE)
    return harder.lerp(result, moving.to(harder.dtype))
