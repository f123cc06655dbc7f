"""Whether the default call warns when it does harm, and only then, and what its checks cost."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from statistics import mean, median
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from torchgsr import denoise
from torchgsr._denoise import denoising, plan
from torchgsr._measure import inspection
from torchgsr._noise import hazard
from torchgsr.metrics import psnr

from ..harness.protocol import add_noise, load_pairs, luma
from ..harness.report import table
from ..harness.setting import Setting
from ..harness.unfamiliar import KINDS, unfamiliar

_CHANGED, _LOSS = 35, 1  # In dB: a clean picture's distance from its input, and a noisy one's loss.
_CHECKS = {
    inspection: ("facts_of", "borders_in", "spread_crops"),
    hazard: ("signs_of", "hazards_of"),
    plan: ("judge",),
    denoising: ("check_result",),
}


class Outcome(NamedTuple):
    before: float
    after: float
    is_warned: bool

    @classmethod
    def of(cls, truth: Tensor, noisy: Tensor) -> "Outcome":
        with warnings.catch_warnings(record=True, action="always") as said:
            result = denoise(noisy)
        before, after = (min(float(psnr(one, truth, 255)), 99.0) for one in (noisy, result))
        return cls(before, after, bool(said))

    @property
    def is_harmed(self) -> bool:
        return self.after < (_CHANGED if self.before == 99 else self.before - _LOSS)


def _unfamiliar(setting: Setting) -> Iterator[str]:
    rows, every = [], list[Outcome]()
    for kind in list(KINDS)[: 1 if setting.quick else None]:
        pictures = [one.to(setting.device) for one in unfamiliar(kind, 1 if setting.quick else 4)]
        clean = [Outcome.of(x, x) for x in pictures]
        noisy = [Outcome.of(x, add_noise(x, 4 + 4 * n, n)) for n, x in enumerate(pictures)]
        gains, both = [one.after - one.before for one in noisy], clean + noisy
        harmed, every = [one for one in both if one.is_harmed], every + both
        scores = min(one.after for one in clean), f"{mean(gains):+.2f}", f"{min(gains):+.2f}"
        counts = len(harmed), sum(not one.is_warned for one in harmed)
        rows.append([kind.replace("_", " "), *scores, sum(one.is_warned for one in both), *counts])
    harmed = [one for one in every if one.is_harmed]
    yield (
        "Kinds of picture that are not in the network's corpus, each clean and with white noise of "
        f"σ 4 to 16. Harm is a clean picture under {_CHANGED} dB, or a loss of over {_LOSS} dB. Of "
        f"{len(every)} results, {len(harmed)} are harmed, and "
        f"{sum(not one.is_warned for one in harmed)} of those have no warning."
    )
    header = ["Kind", "Worst clean", "Mean gain", "Worst gain", "Warned", "Harmed", "In silence"]
    yield table(header, rows)


def _ordinary(setting: Setting) -> Iterator[str]:
    colour, grey = setting.images("clean", colour=True), setting.images("set12")
    sets = {
        "Clean photographs": [(x, x) for x in colour + [luma(x).round() for x in colour]],
        "White noise of σ 10, 25 and 50": [
            (x, add_noise(x, sigma, seed))
            for sigma in setting.levels(10, 25, 50)
            for seed, x in enumerate(grey)
        ],
    }
    if setting.data and setting.is_standard:
        sets |= {name: load_pairs(setting.data / name.lower()) for name in ("SIDD", "FMD", "PolyU")}
    found = {name: [Outcome.of(*pair) for pair in pairs] for name, pairs in sets.items()}
    rows = [[name, len(own), sum(one.is_warned for one in own)] for name, own in found.items()]
    yield table(["Ordinary pictures", "Count", "With any warning"], rows)


def _scans(setting: Setting) -> Iterator[str]:
    rows = []
    for file in sorted((setting.data / "ct").glob("*.npz")) if setting.data else ():
        doses = np.load(file)
        full, quarter = (torch.tensor(doses[f"{n}_dose"]).float() for n in ("full", "quarter"))
        errors = (float((one - full).square().mean().sqrt()) for one in (quarter, denoise(quarter)))
        rows.append([file.stem + " (tuned on)" * (file.stem == "167"), *errors])
    if rows:
        yield "CT at a quarter of the dose: the error against the full dose, in Hounsfield units."
        yield table(["Slice", "Input", "Default"], rows)


def _share_of_time(image: Tensor) -> float:
    spent = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start, result = time.perf_counter(), function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return call

    with ExitStack() as patches:
        for module, names in _CHECKS.items():
            for name in names:
                patches.enter_context(mock.patch.object(module, name, timed(vars(module)[name])))
        timed(denoise)(image)
    return sum(spent[:-1]) / spent[-1]


def _cost(setting: Setting) -> Iterator[str]:
    sets = {"Set12 at σ 25": [add_noise(x, 25, 0) for x in setting.images("set12")]}
    if setting.data and setting.is_standard:
        for name in "SIDD", "PolyU":
            sets[name] = [shot for _, shot in load_pairs(setting.data / name.lower())[:12]]
    shares = {name: list(map(_share_of_time, images)) for name, images in sets.items()}
    yield "The share of the default call's time that goes to the facts, the hazard and the checks."
    rows = [[name, f"{median(own):.1%}", f"{max(own):.1%}"] for name, own in shares.items()]
    yield table(["Pictures", "Median", "Worst"], rows)


def run(setting: Setting) -> Iterator[str]:
    for part in _unfamiliar, _ordinary, _scans, _cost:
        yield from part(setting)
