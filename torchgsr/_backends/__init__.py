"""The one place that picks among the back ends. `protocol.py` says what each provides."""

from functools import cache
from importlib import import_module
from typing import NamedTuple

import torch

from ..ops._rules import AdaptiveRule, BuiltInRule, Rule
from .notices import say_once
from .protocol import Backend

NAMES = ("auto", "svd", "eigh", "matmul", "numba")


class Work(NamedTuple):
    """What decides which back ends can serve a call."""

    device: torch.device
    dtype: torch.dtype
    rule: Rule


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"unknown backend {name!r}; pass one of {', '.join(map(repr, NAMES))}")


def load(name: str) -> Backend:
    module = import_module(f".{name}.backend" if name == "numba" else f".{name}", __name__)
    return getattr(module, "BACKEND", module)  # type: ignore[arg-type]


def _misfit(name: str, work: Work) -> str | None:
    """Why this back end is not made for this work."""
    if name == "numba" and work.device.type != "cpu":
        return f"runs on the CPU, but the image is on {work.device}; move it with .cpu()"
    if name == "numba" and work.dtype != torch.float32:
        return f"computes in float32, but the image needs {work.dtype}; convert it to float32"
    if name not in ("svd", "eigh") and not isinstance(work.rule, BuiltInRule):
        return "cannot run a custom rule; leave Settings.rule unset"
    if name == "matmul" and not isinstance(work.rule, AdaptiveRule):
        return "cannot run NNM; choose another preset"
    return None


@cache
def _failure(name: str) -> str | None:
    """Why this back end does not work on this machine."""
    try:
        load(name)
    except Exception as error:  # Compilers fail in many ways.
        return f"cannot be used here ({type(error).__name__}: {error}); mend that"
    return None


def choose(name: str, work: Work) -> str:
    """The back end that serves this call."""
    check_name(name)
    if name != "auto":
        if reason := _misfit(name, work) or _failure(name):
            raise ValueError(f"backend={name!r} {reason}, or pass backend='eigh'")
        return name
    for candidate in ["numba"] if work.device.type == "cpu" else ["matmul"]:
        if _misfit(candidate, work):
            continue
        if not (reason := _failure(candidate)):
            return candidate
        say_once(f"the {candidate} back end {reason} for full speed. A slower one runs instead.")
    return "eigh"
