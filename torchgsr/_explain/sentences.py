"""A report in plain sentences."""

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import torch

from .._inputs.dtypes import as_real_tensor
from .._inputs.printable import printable
from .._noise.model import NoiseModel
from .risk import Risk

if TYPE_CHECKING:
    from .report import Report

_LONGEST_STEPS = 3  # That the sentence on time names.


def about(report: "Report", with_risk: bool = True) -> dict[str, str]:
    """From each topic to its sentences."""
    lines = {
        "Call": _call(report),
        "Noise": about_noise(report.noise, report._record.is_noise_given),
        "Found": " ".join(f"{one[0].upper()}{one[1:]}." for one in report.findings),
        "Plan": _plan(report),
        "Checks": _checks(report),
        "Warnings": " ".join(f"It warned: {one.rstrip('.')}." for one in report.warnings),
        "Error": _risk(report._risk) if with_risk else "",
        "Time": _time(report.times),
    }
    return {topic: printable(text) for topic, text in lines.items() if text}


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "es" if noun.endswith("s") else "s")


def _call(report: "Report") -> str:
    name = f" on {report._file_name}" * bool(report._file_name)
    if report._after is None:
        return f"{report._function} ran{name}."
    count, channels, depth, height, width = report._after.shape
    kind = {"video": "clip"}.get(content := report._record.content, content)
    planes = f"{counted(depth, 'plane')} of " * (content != "image")
    first = " The plan and any measured noise are the first one's." * (count > 1)
    return (
        f"{report._function} ran{name}, and gave {counted(count, kind)}: {planes}"
        f"{height}×{width} pixels in {counted(channels, 'channel')}.{first}"
    )


def about_noise(noise: Any, is_given: bool) -> str:
    if noise is None:
        return ""
    if isinstance(noise, NoiseModel):
        text = _model(noise)
    elif hasattr(noise, "chunks") or not (levels := as_real_tensor(noise, "sigma")).numel():
        text = "a map of the noise's level"
    else:
        low, high = (f"{float(end):.3g}" for end in torch.aminmax(levels.detach().float()))
        text = f"a sigma of {low}" if low == high else f"a sigma from {low} to {high}"
    return f"It {'assumed' if is_given else 'measured'} {text}."


def _model(model: NoiseModel) -> str:
    """One that was stated by its gain has no range of brightness to speak of."""
    if model.limits.any() or model._is_estimate:
        return str(model)
    (low, high), (black, bright) = model.levels.mean(0)[[0, -1]], model.brightness.mean(0)[[0, -1]]
    if high <= low or model.levels.shape[1] > 2:
        return str(model).rpartition(", ")[0]  # Without its confidence.
    gain = (high**2 - low**2) / (bright - black)
    return (
        f"photon noise with a gain of {gain:.3g}, read noise of {low:.3g} and black at {black:.3g}"
    )


def _plan(report: "Report") -> str:
    plan = report.plan
    passes = f" It ran {counted(len(plan.schedule), 'pass')} in all." * bool(plan.schedule)
    return f"With the preset {plan.preset}{plan._edits}, the plan was: {plan}.{passes}"


def _checks(report: "Report") -> str:
    names = {one.check for one in report.checks}
    failed = {one.check: one for one in report.checks if not one.passed_at_once}
    if not names:
        return "No check applies to this call."
    passed = f"{len(names) - len(failed)} of {counted(len(names), 'check')} passed with no retry."
    harmless = ["That called for no warning."] * bool(failed and not report.warnings)
    return " ".join(
        [passed, *(f"{str(one)[0].upper()}{str(one)[1:]}." for one in failed.values()), *harmless]
    )


def _risk(risk: Risk | str) -> str:
    if isinstance(risk, str):
        return f"The error cannot be estimated: {risk}."
    if not risk.error:
        return "With no noise there is no error."
    gain, margin = (10 * math.log10(x / risk.error) for x in (risk.noise, risk.error + risk.margin))
    return (
        f"The mean squared error is estimated at {risk.error:.3g}: a gain of {gain:.1f} dB, give "
        f"or take {max(margin, 0.1):.1f} dB."
    )


def _time(times: dict[str, float]) -> str:
    steps = Counter[str]()
    for step, seconds in times.items():
        steps["passes" if step.startswith("pass ") else step] += seconds  # type: ignore[assignment]
    longest = ", ".join(f"{step} {own:.2f} s" for step, own in steps.most_common(_LONGEST_STEPS))
    return f"It took {sum(times.values()):.2f} s, of which {longest}."
