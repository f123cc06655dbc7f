"""Fits the chance of harm to networks that were trained without whole families of pictures."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from scipy.cluster.vq import kmeans2
from torch import Tensor

from torchgsr._noise.features import Features
from torchgsr._noise.hazard import HARM, HAZARDS, Signs, hazards_of, signs_of, with_fallback
from torchgsr._noise.model import UNSURE
from torchgsr._noise.network import Prediction, Weights, predict

from .errors import Table, at_gains
from .training import by_matmul, train

# Each is left out in turn: the kinds that have one of these words in their name.
FAMILIES = (
    {"drawing", "text", "chart", "code", "stars", "projected", "scans"},
    {"texture", "grain", "rendered", "speckle"},
    {"tiled", "cloth", "padded", "enlarged", "cells", "retina"},
    {"field", "soft", "rician"},
)

_EDGES = Features._fields.index("edges")
_CLUSTERS = 64
_CHANGED = 48.13 - 35  # The error of a clean picture at a PSNR of 35. 48.13 dB is 255².
_MISSED = 2  # The dB that a result loses against the best choice, if much of its noise is left.
# In needless warnings: the price of a harm with no warning, and of such a miss.
_PRICES = 130.0, 5.0
_REAL_WEIGHT = 16.0  # A needless warning costs that much more on real noise.
_RIDGE = 0.02  # On the standardised features' coefficients. The signs' own are nearly free.


def find_clusters(table: Table) -> Tensor:
    """The features' spreads, and then the centres of the samples that filtering helps."""
    spread = table.features.std(0).clamp(min=0.01)
    is_helped = table.decibels[:, 0, 0] > table.decibels.amin((1, 2)) + 1
    is_real = torch.tensor([kind.startswith("real") for kind in table.kinds])
    rows = [spread[None]]
    for chosen in is_helped & is_real, is_helped & ~is_real:
        points = (table.features / spread)[chosen & (table.importance > 0)].double().numpy()
        if len(points):
            centres, _ = kmeans2(points, min(_CLUSTERS, len(points)), 30, minit="++", seed=0)
            rows.append(torch.tensor(centres).float() * spread)
    return torch.cat(rows)


def failures(prediction: Prediction, table: Table) -> Tensor:
    """`(samples, hazards)`. Harm is a loss of over 1 dB, or a plain change to a clean picture."""
    error = (prediction.shares * at_gains(table.decibels, prediction.gains)).sum(1)
    is_harmed = error > (table.decibels[:, 0, 0] + 1).where(~table.is_clean, _CHANGED)
    is_missed = ~table.is_clean & (error > table.decibels.amin((1, 2)) + _MISSED)
    return torch.stack([is_harmed, is_missed], 1)


class Trial(NamedTuple):
    """What one network made of every sample."""

    signs: Tensor
    prediction: Prediction
    is_tested: Tensor

    @classmethod
    def of(cls, weights: Weights, trained_on: Table, is_tested: Tensor) -> "Trial":
        members = predict(trained_on.features[:, None], weights, by_matmul)
        signs = signs_of(trained_on.features, members, find_clusters(trained_on))
        return cls(signs, members.mean(), is_tested)


def _without(table: Table, family: set[str]) -> Table:
    is_kept = torch.tensor([family.isdisjoint(kind.split()) for kind in table.kinds])
    return table._replace(importance=table.importance * is_kept)


def leave_out(table: Table, family: set[str], steps: int) -> Trial:
    rest = _without(table, family)
    return Trial.of(train(rest, steps), rest, rest.importance == 0)


def fit_hazard(trials: list[Trial], table: Table) -> Tensor:
    """The coefficients of a logistic regression for each hazard."""
    is_real = torch.tensor([kind.startswith(("real", "overlaid")) for kind in table.kinds])
    importance = (table.importance > 0) * torch.where(is_real, _REAL_WEIGHT, 1.0)
    parts = [
        [
            one[trial.is_tested]
            for one in (trial.signs, failures(trial.prediction, table), importance)
        ]
        for trial in trials
    ]
    signs, failed, weights = map(torch.cat, zip(*parts, strict=True))
    columns = (
        _regress(
            signs.double(),
            failed[:, n],
            weights.where(~failed[:, n], _PRICES[n] * (weights > 0)).double(),
        )
        for n in HAZARDS
    )
    return torch.stack(list(columns), 1).float()


def _regress(signs: Tensor, failed: Tensor, weights: Tensor) -> Tensor:
    """By Newton's method. The slopes are rounded as they will be saved."""
    mean, spread = signs.mean(0), signs.std(0).clamp(min=0.01)
    inputs = F.pad((signs - mean) / spread, (1, 0), value=1.0)
    ridge = signs.new_full(inputs.shape[1:], _RIDGE)
    ridge[: 1 + len(Signs._fields)] = ridge[1 + len(Signs._fields) + _EDGES] = 1e-4
    found, weights = torch.zeros_like(ridge), weights / weights.sum()
    for _ in range(25):
        hazard = (inputs @ found).sigmoid()
        slope = (weights * (hazard - failed.double())) @ inputs + 2 * ridge * found
        curvature = (inputs.T * weights * hazard * (1 - hazard)) @ inputs + 2 * ridge.diag()
        found -= torch.linalg.solve(curvature, slope)
    slopes = (found[1:] / spread).round(decimals=2)
    return torch.cat([found[:1] - slopes @ mean, slopes])


def report_hazard(trials: list[Trial], table: Table) -> None:
    """The last trial's network saw every kind. The others' hazards never saw theirs."""
    print("left out: samples; harmed, and warned of; harmed after the fallback; missed, and warned")
    for family, trial in zip([*FAMILIES, {"nothing"}], trials, strict=True):
        others = [one for one in trials[:-1] if one is not trial]
        fitted = fit_hazard([*others, trials[-1]], _without(table, family))
        hazards = hazards_of(trial.signs, fitted)
        harmed, missed = failures(trial.prediction, table).T
        still = failures(with_fallback(trial.prediction, hazards), table)[:, HARM]
        warned = hazards.amax(1) > 1 - UNSURE
        marks = trial.is_tested, harmed, harmed & warned, still, missed, missed & warned
        print(", ".join(sorted(family)), *(int((one & trial.is_tested).sum()) for one in marks))
