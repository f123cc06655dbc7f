"""The description of one pass, and how a user's settings change it."""

from dataclasses import dataclass, replace

from .._settings import Settings
from ..ops._rules import Rule


@dataclass(frozen=True)
class Pass:
    """One round of matching, shrinking and aggregating. The defaults are the paper's."""

    patch: int
    group: int
    radius: int
    stride: int
    rule: Rule
    level: float = 1.0  # Multiplies the noise's standard deviation.
    feedback: float = 1.0  # The share of the observation that is put back first: the paper's μ.
    momentum: float = 0.0  # The share of the last pass's change that is repeated first.
    overshoot: float = 0.0  # The share of its own change that is repeated last.
    discount: float = 0.0  # How far the noise already removed from a patch lowers its level.
    smoothing: float = 0.0  # Patches are matched on the image with this share of a 3×3 blur.
    # A cell gets one group if its mean squared gradient is under this share of the noise's.
    flatness: float = 0.0
    joint: int = 1  # Colour components in one group.
    taper: float = 0.0  # How much less a patch's rim counts than its middle.
    moves_grid: bool = False  # Whether the references lie elsewhere in each pass.
    follows_shape: bool = False  # Whether the level grows with the patch over the group size.
    keeps_groups: bool = False  # Whether it shrinks the last pass's groups again.
    depth: int = 1  # Planes in a patch.
    reach: int = 0  # Planes that are searched on either side.
    leap: int = 1  # Planes from one reference to the next.
    strengths: tuple[float, float] = 1.0, 1.0  # The user's factors on the level: luma, chroma.
    partners: tuple["Pass", ...] = ()  # They filter the same image, and the results are averaged.
    fade: tuple["Pass", float] | None = None  # The next tier's pass, and its share of the result.

    def reaching(self, planes: int) -> "Pass":
        partners = tuple(partner.reaching(planes) for partner in self.partners)
        return replace(self, reach=planes, partners=partners) if planes else self

    def edited(self, settings: Settings) -> "Pass":
        rule = self.rule if settings.rule is None else settings.rule
        return replace(
            self,
            patch=settings.patch_size or self.patch,
            group=settings.group_size or self.group,
            radius=settings.search_radius or self.radius,
            stride=settings.stride or self.stride,
            rule=replace(rule, is_frozen=True) if settings.frozen_filters else rule,  # type: ignore[type-var]
            strengths=settings._strengths,
            partners=tuple(partner.edited(settings) for partner in self.partners),
        )


def geometric(first: float, last: float, count: int) -> list[float]:
    """`count` values from `first` to `last`, at a constant ratio."""
    return [first * (last / first) ** (number / max(count - 1, 1)) for number in range(count)]
