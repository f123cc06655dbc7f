"""Gauss-Newton on the restored pixels, which needs far fewer runs than a black-box search.

The loss is the mean log squared error, so it maximises the mean PSNR. Derivatives are finite
differences with the groups held fixed; otherwise re-matching would drown them.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from torchgsr import _backends
from torchgsr._backends import protocol
from torchgsr._backends.numba import backend as simd
from torchgsr._presets.tables import Row
from torchgsr.ops._grid import Grid, Search
from torchgsr.ops._groups import Groups
from torchgsr.ops._rules import Rule

_match = protocol.match

_DAMPING = 3e-5
# For each column: the finite-difference step, whether it is relative, and the bounds.
_COLUMNS = {
    "level": (0.05, True, 0.05, 5),
    "c": (0.25, True, 0.03, 50),
    "feedback": (0.03, False, -0.5, 1),
    "momentum": (0.05, False, -1, 0.95),
    "discount": (0.04, False, 0, 12),
    "taper": (0.1, False, 0, 1.05),
    "overshoot": (0.05, False, -1, 1),
    "first": (0.2, True, 0.05, 9),
    "last": (0.2, True, 0.001, 5),
    "floor": (0.2, True, 0.005, 9),
    "trust": (0.15, True, 0.01, 9),
    "leak": (0.1, False, 0, 1.5),
    "growth": (0.03, False, 0, 0.5),
    "memory": (0.08, False, 0, 1),
    "gain": (0.05, True, 0.5, 2),
    "LUMA_RISE": (0.06, False, -1, 1.5),
    "CHROMA_RISE": (0.1, False, -1, 1.5),
    "LUMA_SEEN_RISE": (0.08, False, -1, 1.5),
    "CHROMA_SEEN_RISE": (0.08, False, -1, 1.5),
    "CHROMA_GAIN": (0.06, False, -1, 1),
    "SMOOTHED_GAIN": (0.05, False, 0, 1),
    "LEEWAY": (0.1, True, 0.05, 1),
}

Problem = Callable[[], Tensor]  # Restores one image with the tables as they are: its error.
Direction = tuple[str, Sequence[float]]  # A column, and how much each row's value moves.


@dataclass
class Replay:
    """A back end that repeats its first run's groups, and its results until the input differs."""

    BLOCK = simd.BLOCK
    matches: dict[tuple[int, Grid], Tensor] = field(default_factory=dict)
    shrinks: list[tuple[Any, ...]] = field(default_factory=list)
    matched: int = 0
    shrunk: int = 0

    def matched_before(self, _: Any, guide: Tensor, search: Search) -> Tensor:
        self.matched += 1
        if (key := (self.matched, search.grid)) not in self.matches:  # A run can take other passes.
            self.matches[key] = _match(simd, guide, search)
        return self.matches[key]

    def coverage(self, *arguments: Any) -> Tensor:
        return simd.coverage(*arguments)

    def shrink(self, groups: Groups, rule: Rule, planes: Tensor, sigma: Tensor) -> Tensor:
        if self.shrunk == len(self.shrinks):
            self.shrinks.append(
                (planes, sigma, (rule, groups.taper), simd.shrink(groups, rule, planes, sigma))
            )
        *seen, sums = self.shrinks[self.shrunk]
        self.shrunk += 1
        unchanged = (
            (rule, groups.taper) == seen[2] and planes.equal(seen[0]) and sigma.equal(seen[1])
        )
        return sums.clone() if unchanged else simd.shrink(groups, rule, planes, sigma)

    def error(self, problem: Problem) -> Tensor:
        self.matched = self.shrunk = 0
        same_groups = mock.patch.object(protocol, "match", self.matched_before)
        with mock.patch.object(_backends, "load", lambda _: self), same_groups:
            return problem().flatten().double()


def _move(rows: list[Row], directions: list[Direction], amounts: Sequence[float]) -> None:
    for (column, profile), amount in zip(directions, amounts, strict=True):
        step, relative, low, high = _COLUMNS[column]
        for row, share in zip(rows, profile, strict=True):
            change = step * amount * share
            if change:
                value = row[column] * np.exp(change) if relative else row[column] + change
                row[column] = float(np.clip(value, low, high))


@contextmanager
def _moved(rows: list[Row], directions: list[Direction], amounts: Any) -> Iterator[None]:
    saved = [dict(row) for row in rows]
    _move(rows, directions, amounts)
    yield
    for row, values in zip(rows, saved, strict=True):
        row.update(values)


def improve(
    rows: list[Row], directions: list[Direction], problems: list[Problem], history: list[Any]
) -> float:
    """Take one step, editing `rows` in place. Returns the gain in dB on these problems.

    The last steps in `history` are probed too, which carries it along narrow valleys.
    """
    replays = [Replay() for _ in problems]
    probes = np.vstack([(-1) ** len(history) * np.eye(len(directions)), *history[-2:]])
    curvature, gradient, start = _DAMPING * np.eye(len(probes)), np.zeros(len(probes)), 0.0
    for problem, replay in zip(problems, replays, strict=True):
        error, changes = replay.error(problem), []
        for probe in probes:
            with _moved(rows, directions, probe):
                changes.append(replay.error(problem) - error)
        jacobian, weight = torch.stack(changes), 1 / float(error @ error) / len(problems)
        curvature += weight * (jacobian @ jacobian.T).numpy()
        gradient += weight * (jacobian @ error).numpy()
        start += float((error @ error).log10()) / len(problems)

    def loss(amounts: Any) -> float:
        with _moved(rows, directions, amounts):
            errors = (replay.error(run) for run, replay in zip(problems, replays, strict=True))
            return float(np.mean([float((error @ error).log10()) for error in errors]))

    # Thresholds make the differences rough, which inflates the curvature: try longer steps too.
    step, best, length = -np.linalg.solve(curvature, gradient) @ probes, start, 0.0
    for trial in (1, 2, 4, 8):
        if (value := loss(trial * step)) >= best:
            break
        best, length = value, trial
    if not length and (value := loss(0.3 * step)) < best:
        best, length = value, 0.3
    _move(rows, directions, length * step)
    history.append(length * step)
    return 10 * (start - best)
