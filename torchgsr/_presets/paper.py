"""The settings of Zha et al., on the 0 to 255 scale, with what their text leaves out."""

from dataclasses import replace
from typing import Any

from .._settings import Settings
from ..ops._rules import AdaptiveRule, Rule, UniformRule
from .passes import Pass
from .tables import read_table

# fmt: off
#   σ up to  patch group  μ    λ     c     τ
_DENOISING = (
    (20,     6,    60,   0.2, 0.8,  0.65, 0.0013),
    (30,     7,    60,   0.1, 0.7,  0.75, 0.0010),
    (40,     7,    60,   0.1, 0.7,  0.65, 0.0012),
    (50,     8,    70,   0.2, 0.8,  0.65, 0.0013),
    (75,     8,    80,   0.1, 0.7,  0.55, 0.0017),
    (100,    9,    100,  0.1, 0.64, 0.60, 0.0019),
)
#   missing up to   c      τ
_INPAINTING = (
    (0.55,        0.99, 2.6e-5),
    (0.65,        1.06, 3.8e-5),
    (0.75,        1.10, 5.8e-5),
    (1.00,        1.41, 7.0e-5),
)
# fmt: on
_MOST_PASSES = 30
_INPAINTING_PASSES = 40
NOISE_FLOOR = 1.4  # Inpainting puts noisy pixels back each pass, so it must shrink above σ.


def is_paper(settings: Settings) -> bool:
    return settings.preset in ("paper", "paper-nnm")


def kind_of_rule(settings: Settings) -> Rule:
    """A rule of the kind that every pass of any preset has, under these settings."""
    return settings.rule or (UniformRule if settings.preset == "paper-nnm" else AdaptiveRule)(1.0)


def denoising_row(sigma: float) -> tuple[Any, ...]:
    # 30/255 in float32, times 255, is a little over 30.
    return next((row for row in _DENOISING if sigma <= row[0] * 1.0001), _DENOISING[-1])


def inpainting_row(missing: float) -> tuple[Any, ...]:
    return next(row for row in _INPAINTING if missing <= row[0])


def denoising(settings: Settings, row: tuple[Any, ...]) -> tuple[list[Pass], float]:
    """The passes for this row, and the tolerance τ that ends them early."""
    limit, patch, group, feedback, level, c, tolerance = row
    rule: Rule = AdaptiveRule(c)
    count = _MOST_PASSES
    if settings.preset == "paper-nnm":
        (tuned,) = read_table("nnm", task="denoise", limit=limit)
        rule, count = UniformRule(tuned["c"]), tuned["passes"]
        feedback, level = tuned["feedback"], tuned["level"]
    first = Pass(patch, group, radius=30, stride=4, rule=rule, feedback=feedback)
    passes = [first] + [replace(first, level=level)] * ((settings.passes or count) - 1)
    return [step.edited(settings) for step in passes], tolerance


def inpainting(
    settings: Settings, row: tuple[Any, ...]
) -> tuple[list[Pass], tuple[float, float], float]:
    """The passes for this row, their first and last noise level, and τ."""
    _, c, tolerance = row
    step = Pass(7, 60, radius=20, stride=4, rule=AdaptiveRule(c), momentum=0.7, moves_grid=True)
    count, levels = _INPAINTING_PASSES, (40.0, 2.0)
    if settings.preset == "paper-nnm":
        (tuned,) = read_table("nnm", task="inpaint")
        step = replace(step, rule=UniformRule(tuned["c"]), momentum=tuned["momentum"])
        count, levels = tuned["passes"], (levels[0], levels[1] * tuned["level"])
    return [step.edited(settings)] * (settings.passes or count), levels, tolerance
