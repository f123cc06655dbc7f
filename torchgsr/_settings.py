"""The settings that users may edit, and their limits."""

from dataclasses import dataclass, fields
from numbers import Integral, Real

from .ops._rules import Rule

PRESETS = ("fast", "balanced", "best", "paper", "paper-nnm")
_RANGES = {
    "patch_size": (2, 16),
    "group_size": (2, 256),
    "search_radius": (1, 64),
    "stride": (1, 16),
    "passes": (1, 1000),
}


@dataclass(frozen=True)
class Settings:
    """A preset with some of its choices overridden. Pass it wherever `preset` is accepted.

    Presets vary their geometry from pass to pass and with the noise. A field left at `None` keeps
    that; a value holds for every pass. Edit with `dataclasses.replace`.

    Attributes:
        preset: The preset to start from.
        strength: Multiplies the noise level that each group is shrunk at. Above 1 is smoother,
            below 1 keeps more detail, and worm-like streaks of noise: see `grain`. From 0 to 100,
            where 0 filters nothing. It costs no time.
        patch_size: The patches' side, 2 to 16. Larger patches suit strong noise and wide holes,
            but blur fine texture, and the cost grows at least with their area.
        group_size: Patches in a group, 2 to 256. Larger groups clean flat and repeating areas
            better, and cost at least in proportion.
        search_radius: The search window's half-width, 1 to 64. Wider finds more repeats; matching
            costs its square.
        stride: The step between reference patches, 1 to 16, and never more than the patch. Halving
            it gains a few hundredths of a dB for four times the work.
        passes: 1 to 1000. Denoising stops after at most this many; inpainting and `restore`
            spread their schedule over exactly this many.
        rule: Your own shrinkage, `rule(singular_values, sigma, group_size)`, which returns the
            shrunk values. The first is `(groups, r)`, largest first, and `sigma` is `(groups, 1)`.
            Both come in a rescaled unit, so compare them with each other and not with constants.
            It runs on the tensor back ends, and from several threads at once.
        chroma_strength: The strength for colour differences, which leaves `strength` to luma, the
            mean of the channels. Raise it against blotches of colour. With `strength=0` only they
            go, and all the grain stays. `None` is the same as `strength`.
        frozen_filters: Differentiate as if each group's filter did not depend on the image. The
            result is the same, but the Jacobian amplifies nothing, which deep-equilibrium models
            and other fixed points need. σ still gets its gradient. It takes no custom `rule`.
        grain: From 0 to 1: the share of the removed luma that denoising gives back. It looks like
            film grain, and has no colour. About 0.25 suits photographs.

    Examples:
        >>> smoother = torchgsr.Settings("fast", strength=1.3)
        >>> torchgsr.denoise(torch.rand(32, 32), 0.1, preset=smoother).shape
        torch.Size([32, 32])
    """

    preset: str = "balanced"
    strength: float = 1.0
    patch_size: int | None = None
    group_size: int | None = None
    search_radius: int | None = None
    stride: int | None = None
    passes: int | None = None
    rule: Rule | None = None
    chroma_strength: float | None = None
    frozen_filters: bool = False
    grain: float = 0.0

    def __post_init__(self) -> None:
        if self.preset not in PRESETS:
            names = ", ".join(map(repr, PRESETS))
            raise ValueError(
                f"unknown preset {self.preset!r}; pass one of {names}, or a torchgsr.Settings"
            )
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None:
                continue
            if isinstance(value, bool) or not isinstance(value, Integral):
                raise TypeError(f"{name} must be an integer or None, got {value!r}")
            if not low <= int(value) <= high:
                raise ValueError(f"{name} must be from {low} to {high}, got {value}")
            object.__setattr__(self, name, int(value))
        chroma = {} if self.chroma_strength is None else {"chroma_strength": self.chroma_strength}
        for name, value in ({"strength": self.strength, "grain": self.grain} | chroma).items():
            if not isinstance(value, Real):
                raise TypeError(f"{name} must be a number, got {value!r}")
            most = 1 if name == "grain" else 100
            if not 0 <= float(value) <= most:
                raise ValueError(f"{name} must be from 0 to {most}, got {value}")
            object.__setattr__(self, name, float(value))  # `torch.load` refuses NumPy's numbers.
        if self.frozen_filters and self.rule is not None:
            raise ValueError("frozen_filters works with the presets' own rules; leave rule unset")
        if self.rule is not None and not callable(self.rule):
            arguments = "(singular_values, sigma, group_size)"
            raise TypeError(f"rule must be a function of {arguments}, got {self.rule!r}")

    @property
    def _strengths(self) -> tuple[float, float]:
        """For luma and for chroma."""
        chroma = self.strength if self.chroma_strength is None else self.chroma_strength
        return float(self.strength), float(chroma)

    @property
    def _edits(self) -> str:
        """The fields that change the preset, as arguments that follow it."""
        own = [(one, getattr(self, one.name)) for one in fields(Settings)[1:]]
        edits = ((one.name, value) for one, value in own if value != one.default)
        return "".join(f", {name}={name if name == 'rule' else value}" for name, value in edits)


def as_settings(preset: str | Settings) -> Settings:
    return preset if isinstance(preset, Settings) else Settings(preset)
