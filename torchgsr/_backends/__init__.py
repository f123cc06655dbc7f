"""The seam between the solvers and the three back ends, and the one place that picks among them."""

from typing import Protocol

import torch
from torch import Tensor

from ..ops._grid import Grid
from ..ops._rules import BuiltInRule, Rule
from . import eigh, svd

NAMES = ("auto", "svd", "eigh", "numba")


class Backend(Protocol):
    BLOCK: int
    """References a side that it takes in one call. This bounds its memory on large images."""

    def match(self, guide: Tensor, grid: Grid) -> Tensor:
        """The `(N, k)` corners of the groups in a `(C, H, W)` image, each reference first."""

    def shrink(
        self,
        image: Tensor,
        corners: Tensor,
        patch: tuple[int, int],
        sigma: Tensor,
        rule: Rule,
        taper: float,
    ) -> Tensor:
        """Shrink each group at its level in `sigma`, and sum the tapered patches into an image."""


def check_name(name: str) -> None:
    if name not in NAMES:
        raise ValueError(f"unknown backend {name!r}; pass one of {', '.join(map(repr, NAMES))}")


def _numba_obstacle(
    device: torch.device, dtype: torch.dtype, needs_grad: bool, rule: Rule | None
) -> str | None:
    if device.type != "cpu":
        return f"runs on the CPU, but the image is on {device}; move it with .cpu()"
    if needs_grad:
        return "has no gradient, but the input requires one; detach it, or use torch.no_grad()"
    if dtype != torch.float32:
        return f"computes in float32, but the image needs {dtype}; convert it to float32"
    if rule is not None and not isinstance(rule, BuiltInRule):
        return "cannot run a custom rule; leave Settings.rule unset"
    return None


def choose(
    name: str, device: torch.device, dtype: torch.dtype, needs_grad: bool, rule: Rule | None
) -> str:
    """The back end that serves this call."""
    check_name(name)
    obstacle = _numba_obstacle(device, dtype, needs_grad, rule)
    if name == "numba" and obstacle:
        raise ValueError(f"backend='numba' {obstacle}, or pass backend='eigh'")
    if name == "auto":
        return "eigh" if obstacle else "numba"
    return name


def load(name: str) -> Backend:
    if name != "numba":
        return svd if name == "svd" else eigh
    try:
        from .numba import backend
    except ImportError as error:
        raise ImportError(
            f"the numba back end failed to load ({error}); reinstall numba, or pass backend='eigh'"
        ) from error
    return backend
