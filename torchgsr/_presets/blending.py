"""The passes between two tiers, so that the result changes gradually as the noise rises."""

from dataclasses import replace
from itertools import zip_longest
from typing import Any

from ..ops._rules import AdaptiveRule
from .passes import Pass

_CONSTANTS = (
    "level",
    "feedback",
    "momentum",
    "overshoot",
    "discount",
    "smoothing",
    "taper",
    "flatness",
)
_COUNTS = "radius", "reach", "group"


def blended(lower: list[Pass], upper: list[Pass], share: float) -> list[Pass]:
    """`lower` at a `share` of 0, and `upper` at 1. Constants move linearly in between.

    A patch's size and its grid cannot, so a pass in which they differ is cross-faded. Such passes
    switch one after another as `share` rises, so at most one runs in both geometries.
    """
    pairs = [(a or _cancelled(b), b or _cancelled(a)) for a, b in zip_longest(lower, upper)]
    changing = [number for number, (a, b) in enumerate(pairs) if _geometry(a) != _geometry(b)]
    passes = []
    for number, (a, b) in enumerate(pairs):
        turn = share * len(changing) - changing.index(number) if number in changing else 0
        old, new = _towards(a, b, share), _towards(b, a, 1 - share)
        passes.append(old if turn <= 0 else new if turn >= 1 else replace(old, fade=(new, turn)))
    return passes


def _cancelled(step: Pass) -> Pass:
    """Stands in for a pass that only the other tier has. An overshoot of -1 cancels it."""
    return replace(step, overshoot=-1.0)


def _geometry(step: Pass) -> list[tuple[int, ...]]:
    return [(p.patch, p.stride, p.joint, p.depth, p.leap) for p in (step, *step.partners)]


def _towards(step: Pass, other: Pass, share: float) -> Pass:
    """With the geometry of `step`, and constants this `share` of the way to those of `other`."""

    def between(name: str) -> Any:
        return getattr(step, name) + share * (getattr(other, name) - getattr(step, name))

    constants = {name: between(name) for name in _CONSTANTS}
    constants |= {name: round(between(name)) for name in _COUNTS}
    rule, its_rule = step.rule, other.rule
    if isinstance(rule, AdaptiveRule) and isinstance(its_rule, AdaptiveRule):
        rule = replace(rule, c=rule.c * (its_rule.c / rule.c) ** share)
    partners = zip(step.partners, other.partners, strict=True)
    return replace(
        step, **constants, rule=rule, partners=tuple(_towards(*p, share) for p in partners)
    )
