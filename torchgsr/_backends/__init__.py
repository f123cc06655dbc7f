"""The one place that picks among the back ends. `protocol.py` says what each provides."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple

import torch

from ..ops._derivatives import recomputed
from ..ops._device import is_out_of_memory
from ..ops._rules import AdaptiveRule, BuiltInRule, Rule
from .notices import warn_once
from .protocol import Backend

NAMES = ("auto", "svd", "eigh", "matmul", "numba", "triton")

_KERNELS = ("numba", "triton")
_PREFERRED = {"cpu": ("numba",), "cuda": ("triton", "matmul")}  # Other devices get matmul.


class Requirements(NamedTuple):
    """What decides which back ends can serve a call."""

    device: torch.device
    dtype: torch.dtype
    rule: Rule
    has_values: bool = True


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"unknown backend {name!r}; pass one of {', '.join(map(repr, NAMES))}")


def load(name: str) -> Backend:
    module = import_module(f".{name}.backend" if name in _KERNELS else f".{name}", __name__)
    return getattr(module, "BACKEND", module)  # type: ignore[arg-type]


def _misfit(name: str, needs: Requirements) -> str | None:
    """Why this back end is not made for this call."""
    if name == "numba" and needs.device.type != "cpu":
        return f"runs on the CPU, but the image is on {needs.device}; move it with .cpu()"
    if name in _KERNELS and needs.dtype != torch.float32:
        return f"computes in float32, but the image needs {needs.dtype}; convert it to float32"
    if name in _KERNELS and not needs.has_values:
        return "needs a tensor that holds values; pass a real one"
    if name not in ("svd", "eigh") and not isinstance(needs.rule, BuiltInRule):
        return "cannot run a custom rule; leave Settings.rule unset"
    if name in ("matmul", "triton") and not isinstance(needs.rule, AdaptiveRule):
        return "cannot run NNM; choose another preset"
    if name == "triton" and find_spec("triton") is None:
        return "needs the triton package; install it"
    return None


@cache
def _failure(name: str, device: torch.device, *kernel: Any) -> str | None:
    """Why this back end, or one kernel of it, does not work here. A lack of memory is not kept."""
    try:
        load(name)
        if name == "triton" or device.type not in ("cpu", "meta"):
            module = ".triton.self_test" if name == "triton" else ".self_test"
            test = import_module(module, __name__)
            arguments = kernel if name == "triton" else (load(name),)
            # As an opaque step, so that no transform of the caller's reaches the test.
            nothing = torch.zeros((), device="cpu")
            recomputed(lambda *_: test.check(device, *arguments) or (), nothing)
    except Exception as error:  # Compilers and drivers fail in many ways.
        if is_out_of_memory(error):
            raise
        return f"cannot be used on {device} ({type(error).__name__}: {error})"
    return None


def choose(name: str, needs: Requirements) -> str:
    """The back end that serves this call."""
    check_name(name)
    if name != "auto":
        if reason := _misfit(name, needs):
            raise ValueError(f"backend={name!r} {reason}, or pass backend='eigh'")
        if needs.has_values and (reason := _failure(name, needs.device)):
            raise ValueError(f"backend={name!r} {reason}; pass backend='auto'")
        return name
    for candidate in *_PREFERRED.get(needs.device.type, ("matmul",)), "eigh":
        if _misfit(candidate, needs):
            continue
        try:
            reason = _failure(candidate, needs.device) if needs.has_values else None
        except RuntimeError:  # The only error that `_failure` lets through.
            reason = "had no memory for its self-test this time"
        if not reason:
            return candidate
        warn_once(f"the {candidate} back end {reason}, so a slower one runs instead")
    raise RuntimeError(f"every back end fails on {needs.device}; move the image with .cpu()")
