"""How an image's channels are laid out, and the stages to channels with independent noise."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._core.plan import Stage
from .._noise import companding
from .._noise.model import NoiseModel
from .._noise.mosaic import join_sites, split_sites
from ..ops._colour import as_grey
from ..ops._device import read
from .facts import Facts
from .signal import Signal, Staged

View = Literal["plain", "grey", "mosaic"]


class Layout(NamedTuple):
    has_alpha: bool = False
    has_holes: bool = False
    view: View = "plain"
    facts: Facts = Facts()

    @property
    def stages(self) -> tuple[Stage, ...]:
        views = {"plain": (), "grey": (merge_grey,), "mosaic": (split_mosaic,)}
        scale = (companded(self.facts.toe),) if self.facts.toe else ()
        return (set_alpha_aside,) * self.has_alpha + scale + views[self.view]


def find_layouts(given: Signal) -> list[Layout]:
    observed, count = given.observed, len(given.images)
    has_alpha = given.has_alpha or [False] * count
    has_holes = [False] * count if observed is None else read(~observed.flatten(1).all(1), True)
    views = _find_views(given)
    return [Layout(alpha, has_holes[n], *views[n]) for n, alpha in enumerate(has_alpha)]


def _find_views(given: Signal) -> list[tuple[View, Facts]]:
    count = len(given.images)
    if given.sigma is not None:  # The planner detects grey later, which saves a wait.
        return [("plain", Facts())] * count
    if given.model is not None:
        return [_view_under(given.model, facts) for facts in given.with_facts().facts]
    # Repeated lines have been dealt with, and would only split the batch.
    found = (facts._replace(has_repeated_lines=False) for facts in given.with_facts().facts)
    return [("grey" if f.is_grey else "mosaic" if f.period == 2 else "plain", f) for f in found]


def _view_under(model: NoiseModel, facts: Facts) -> tuple[View, Facts]:
    """A model that was passed overrules the facts, so that all its images are treated alike."""
    toe = companding.toe_of(model)
    if model.is_mosaic and len(model.levels) > 1:
        return "mosaic", Facts(period=2)
    is_grey = facts.is_grey and len(model.levels) == 1
    return "grey" if is_grey else "plain", Facts(period=facts.period, toe=toe)


def _rearranged(signal: Signal, images: Tensor, mask: Callable[[Tensor], Tensor]) -> Signal:
    observed = None if signal.observed is None else mask(signal.observed)
    return replace(signal, images=images, observed=observed)


def set_alpha_aside(signal: Signal) -> Staged:
    colour, alpha = signal.images[:, :-1], signal.images[:, -1:]
    signal = _rearranged(signal, colour, lambda observed: observed[:, : colour.shape[1]])
    return signal, lambda x: torch.cat([x, alpha], 1)


@cache  # So that equal toes give equal plans.
def companded(toe: float) -> Stage:
    def compand(signal: Signal) -> Staged:
        """To logarithms above the toe. No pixel comes back darker than the darkest that came in."""
        images, observed = signal.images, signal.observed
        y, least = companding.compress(images, toe), images.amin((2, 3, 4), keepdim=True)

        def inverse(x: Tensor) -> Tensor:
            change = companding.expand(x, y, observed, toe) - toe * y.sinh()
            return (images + change).maximum(least)

        return signal.with_images(y), inverse

    return compand


def merge_grey(signal: Signal) -> Staged:
    """Equal channels share one noise, so they are filtered as one."""
    shape = signal.images.shape
    sigma = None if signal.sigma is None else as_grey(signal.sigma)
    if signal.is_unread:  # They are only assumed to be equal, so any colour has to survive.
        images, grey = signal.images, signal.images.mean(1, keepdim=True)
        return replace(signal, images=grey, sigma=sigma), lambda x: images + (x - grey)
    signal = _rearranged(signal, as_grey(signal.images), lambda seen: seen.all(1, keepdim=True))
    return replace(signal, sigma=sigma), lambda x: x.expand(shape)


def split_mosaic(signal: Signal) -> Staged:
    """A Bayer mosaic's four sites become channels."""
    height, width = signal.images.shape[-2:]
    signal = _rearranged(signal, split_sites(signal.images), split_sites)
    return signal, lambda x: join_sites(x)[..., :height, :width]


def join_mosaic(signal: Signal) -> Staged:
    """Noise is measured site by site, but patches of the whole mosaic keep more of its detail."""
    sites, sigma = signal.images, signal.sigma
    assert sigma is not None
    if sigma[0].numel() > 1:
        sigma = join_sites(sigma.expand_as(sites))
    signal = replace(signal, sigma=sigma, motion=signal.motion and signal.motion.doubled())
    return _rearranged(signal, join_sites(sites), join_sites), split_sites
