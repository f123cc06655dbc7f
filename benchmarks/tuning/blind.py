"""Tune `torchgsr/_blind/constants.py` on simulated shake, and print it.

python -m benchmarks.tuning.blind DATA search|last [SECONDS]

It follows noisy gradients from pairs of random trials (SPSA; Spall, 1992). A kernel is scored by a
Wiener filter, in closed form, since `restore` would take far longer than the search.
"""

import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchgsr import Settings, _backends
from torchgsr._blind import search
from torchgsr._blind.constants import CONSTANTS, Constants, Parameters
from torchgsr._blind.crop import Crop
from torchgsr._blind.pyramid import Pyramid
from torchgsr._core.context import Context

from ..harness.degradations import blurred, shake_kernel
from ..harness.noises import through_jpeg
from ..harness.protocol import load_folder

_CONTEXT = Context(Settings(), _backends.load("numba"), torch.float32)
_SIDE = 128  # Of the grid that kernels are scored on.
_TRIAL, _RATE = 0.35, 0.03  # In the logarithms of the constants.
_WORST = -3.0  # In dB. The checks catch what is worse.


class Case(NamedTuple):
    crop_at: Callable[[float], Crop]
    kernel: Tensor
    scene_power: np.ndarray  # Over that of the noise.


def _case(image: Tensor, seed: int) -> Case:
    random, scene, sigma = np.random.default_rng(seed), image.mean(0, keepdim=True), 1.5
    if seed % 5 in (1, 3):  # As soft and as clean as a good camera's crop.
        scene, sigma = torch.from_numpy(ndimage.gaussian_filter(scene[:, :290, :290], 0.6)), 0.8
    sigma = 4.0 if seed % 10 == 2 else sigma
    kernel = shake_kernel(seed, random.uniform(8, 28))
    (truth,), y = blurred(scene, kernel, sigma, seed)
    y = through_jpeg(y, 85) if seed % 10 == 4 else y
    blocks = truth.unfold(0, _SIDE, 40).unfold(1, _SIDE, 40).flatten(0, 1).numpy()
    taper = np.outer(np.hanning(_SIDE), np.hanning(_SIDE))
    spectra = np.fft.fft2((blocks - blocks.mean((1, 2), keepdims=True)) * taper)
    power = (abs(spectra) ** 2).mean(0) / (taper**2).sum() / sigma**2
    return Case(cache(Pyramid.of(y[None, :, None], None, _CONTEXT).at), kernel, power)


def _transfer(kernel: Tensor) -> np.ndarray:
    padded = np.pad(kernel.numpy(), (0, _SIDE - len(kernel)))
    return np.fft.fft2(np.roll(padded, -(len(kernel) // 2), (0, 1)))


def gain(case: Case, kernel: Tensor) -> float:
    """In dB, at the best shift."""
    power, blur, found = case.scene_power, _transfer(case.kernel), _transfer(kernel)
    shifts = np.exp(2j * np.pi * np.arange(-16, 16.1, 0.25)[:, None] * np.fft.fftfreq(_SIDE))

    def error(gains: np.ndarray) -> float:
        total = np.mean(power * (1 + abs(gains * blur) ** 2) + abs(gains) ** 2)
        return float(total - 2 * (shifts @ (power * gains * blur) @ shifts.T).real.max() / _SIDE**2)

    wiener = found.conj() / (abs(found) ** 2 + 1 / power)
    return float(10 * np.log10(error(np.ones_like(blur)) / error(wiener)))


def _scaled(logs: np.ndarray, stage: str) -> Constants:
    factors = iter(np.exp(logs))

    def scaled(values: Parameters) -> Parameters:
        return Parameters(*(float(f"{one * next(factors):.3g}") for one in values))

    if stage == "search":
        return CONSTANTS._replace(coarse=scaled(CONSTANTS.coarse), fine=scaled(CONSTANTS.fine))
    last = scaled(CONSTANTS.last)
    return CONSTANTS._replace(last=last, spectra=float(f"{CONSTANTS.spectra * next(factors):.3g}"))


def tune(score: Callable[[int, Constants], float], stage: str, seconds: float) -> Constants:
    random, logs, scores = (
        np.random.default_rng(0),
        np.zeros(2 * len(Parameters._fields)),
        list[float](),
    )
    start = time.monotonic()
    while (done := (time.monotonic() - start) / seconds) < 1:
        signs = random.choice([-1, 1], len(logs))
        up, down = (score(len(scores), _scaled(logs + s * _TRIAL * signs, stage)) for s in (1, -1))
        logs += _RATE * (1 - 0.8 * done) * np.clip(up - down, -2, 2) * signs
        scores.append((up + down) / 2)
        if len(scores) % 150 == 0:
            print(f"{np.mean(scores[-150:]):.2f} dB near {_scaled(logs, stage)}", flush=True)
    return _scaled(logs, stage)


def main(data: Path, stage: str, seconds: float) -> None:
    cases = [_case(image, seed) for seed, image in enumerate(load_folder(data / "tune-clean"))]

    def one_candidate(number: int, constants: Constants) -> search.Found:
        radius = len(cases[number].kernel) / 2 * (1.2 + 0.2 * (number % 5))
        return search.coarse_to_fine(cases[number].crop_at, radius, radius, constants)

    searched = cache(lambda number: one_candidate(number, CONSTANTS))

    def score(number: int, constants: Constants) -> float:
        number %= len(cases)
        found = one_candidate(number, constants) if stage == "search" else searched(number)
        return max(gain(cases[number], search.refined(found, constants).kernel), _WORST)

    print(tune(score, stage, seconds))


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]) if len(sys.argv) > 3 else 900)
