"""The presets `fast`, `balanced` and `best`. Levels are in units of the image's contrast."""

from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from typing import Any

from .._settings import Settings
from ..ops._rules import AdaptiveRule, Rule, UniformRule
from .passes import Pass, geometric
from .tables import Row, read_table

TIER_LIMITS = (0.3, 0.8, 1.5)  # The noise over the contrast at which each next tier takes over.
STACK_LIMITS = (0.8,)
_PASS_COLUMNS = "level", "feedback", "momentum", "discount", "smoothing", "taper", "overshoot"
CYCLE = 4  # Passes that include each kind: matched or kept, and joint or not.
# The start's smoothness in time, relative to space. More imprints the masks on moving objects.
_ACROSS_FRAMES = 0.3
_CLIP_DEPTHS = 1, 4, 8  # In turn. Shallow patches serve fast motion, and deep ones still texture.
_KEYS = "first", "last", "floor", "trust", "memory", "leak", "growth", "tolerance", "last_trust"


def _pass(row: Row, patch: int, rule: Rule, **fields: Any) -> Pass:
    geometry = patch, row["group"], row["radius"], row["stride"]
    fields |= {"flatness": row["flatness"], "moves_grid": True, "follows_shape": True}
    return Pass(*geometry, rule, **fields)


def denoising(settings: Settings, tier: int, image: str, rows_of: str) -> list[Pass]:
    """`rows_of` is a preset in the table, which need not be that of the settings."""
    rows = read_table("denoising", preset=rows_of, image=image, tier=tier)
    return _schedule(rows, settings, "joint")


def stack_denoising(settings: Settings, tier: int, content: str, planes: int) -> list[Pass]:
    """For a "video" or a "volume". With few planes, each is searched more widely."""
    rows = []
    for row in read_table("stacks", preset=settings.preset, content=content, tier=tier):
        widening = ((2 * row["reach"] + 1) / max(planes - row["depth"] + 1, 1)) ** 0.5
        rows.append(row | {"radius": round((row["radius"] + 0.5) * max(widening, 1) - 0.5)})
    return _schedule(rows, settings, "depth", "reach", "leap")


def _schedule(rows: list[Row], settings: Settings, *own_columns: str) -> list[Pass]:
    columns = *_PASS_COLUMNS, *own_columns
    passes = []
    for _, shared in groupby(rows, itemgetter("pass")):
        first, *partners = (
            _pass(row, row["patch"], AdaptiveRule(row["c"]), **{key: row[key] for key in columns})
            for row in shared
        )
        passes.append(replace(first, partners=tuple(partners)).edited(settings))
    return passes[: settings.passes]


@dataclass(frozen=True)
class Annealing:
    """Passes whose noise level falls from `first` to `last`. The table explains the fields."""

    passes: list[Pass]
    most_passes: int
    first: float
    last: float
    floor: float
    trust: float
    memory: float
    leak: float
    growth: float
    tolerance: float
    last_trust: float
    across_planes: float = 1.0  # How smooth the start is in depth, against within a plane.
    stops_early: bool = True  # Whether fewer than `most_passes` run, once it has converged.

    @property
    def levels(self) -> list[float]:
        return geometric(self.first, self.last, len(self.passes))

    def with_exactly(self, count: int) -> "Annealing":
        """As near to `count` passes as the schedule and `most_passes` allow."""
        most = min(max(count, len(self.passes)), self.most_passes)
        return replace(self, most_passes=most, stops_early=False)

    def pass_at(self, number: int) -> Pass:
        """After the schedule, its last few passes repeat."""
        extra = number - len(self.passes)
        return self.passes[number if extra < 0 else extra % CYCLE - CYCLE]


def annealing(settings: Settings, task: str, colour: bool, content: str = "image") -> Annealing:
    """In colour, every second matching puts three components in a group."""
    # The paper has settings for none of the later tasks.
    rows = {row["preset"]: row for row in read_table("annealing", task=task)}
    row = rows.get(settings.preset) or rows["balanced"]
    rule = UniformRule(row["c"]) if settings.preset == "paper-nnm" else AdaptiveRule(row["c"])
    count, repeats = settings.passes or row["passes"], row["repeats"]
    matchings = -(-count // repeats)
    patches, strides = (geometric(row[k], row[f"last_{k}"], matchings) for k in ("patch", "stride"))
    passes = []
    for number in range(count):
        matching, repeat = divmod(number, repeats)
        fields = {key: row[key] for key in ("momentum", "taper", "discount")}
        step = _pass(row, round(patches[matching]), rule, **fields)
        step = replace(step, stride=round(strides[matching]), keeps_groups=repeat > 0)
        if colour and (matching % 2 or task == "demosaic"):
            step = replace(step, joint=3, patch=step.patch - 1, group=row["joint_group"])
        if row["depth"] > 1:
            step = replace(step, depth=row["depth"], reach=row["reach"], leap=row["depth"])
        elif content == "volume":
            step = replace(step, patch=min(step.patch, 4), radius=5, stride=3)
            step = replace(step, depth=3, reach=3, leap=2)
        elif content == "video":
            depth = _CLIP_DEPTHS[matching % len(_CLIP_DEPTHS)] if task == "clip" else 2
            step = replace(step, depth=depth, radius=min(step.radius, 7), reach=3)
        passes.append(step.edited(settings))
    across_planes = _ACROSS_FRAMES if content == "video" else 1.0
    most = settings.passes or row["most_passes"]
    return Annealing(passes, most, **{key: row[key] for key in _KEYS}, across_planes=across_planes)
