"""How true `report.risk` is, which strength it prefers, and what looking into a call costs."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, product
from statistics import mean
from typing import Any

import torch
from torch import Tensor

from torchgsr import NoiseModel, Settings, denoise, denoise_video, explain
from torchgsr._explorer.viewport import VIEW
from torchgsr.plot import explore, sample_image

from ..harness.contest import time_ratio
from ..harness.noises import blurred_noise, photon_counts
from ..harness.protocol import add_noise, centre_crop
from ..harness.report import table
from ..harness.setting import Setting

_STRENGTHS = 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.35, 1.5
Case = Callable[[Tensor, int], tuple[Tensor, Tensor, Any]]  # To the truth, the input and `sigma`.


def _white(sigma: float) -> Case:
    return lambda x, seed: (x, add_noise(x, sigma, seed), sigma)


def _photons(peak: float) -> Case:
    detector = NoiseModel.poisson_gaussian(1)
    return lambda x, seed: (x * (peak / 255), photon_counts(x, peak, seed), detector)


_NOISES = {
    "White, σ 15": _white(15),
    "White, σ 25": _white(25),
    "White, σ 50": _white(50),
    "Photons, peak 100": _photons(100),
    "Photons, peak 30": _photons(30),
    "Photons, peak 10": _photons(10),
}
_SWEPT = "White, σ 25", "Photons, peak 30"


def _errors(function: Any, truth: Tensor, *arguments: Any, **keywords: Any) -> tuple[float, float]:
    """The estimate and the true error, in dB. With no estimate, the first is infinite."""
    with warnings.catch_warnings(action="ignore"):
        report = explain(function, *arguments, **keywords)
    both = report.risk or math.inf, float((report.result - truth).square().mean())
    return 10 * math.log10(both[0]), 10 * math.log10(both[1])


def _by_chance(truth: Tensor, y: Tensor, sigma: Any, error: float) -> float:
    """How far off Stein's formula is, in dB, because this draw's power is not the mean power."""
    variance = y.mean() if isinstance(sigma, NoiseModel) else sigma**2
    excess = float((y - truth).square().mean() - variance)
    return abs(10 * math.log10(max(1 + excess / 10 ** (error / 10), 1e-3)))


def _accuracy(setting: Setting, sets: dict[str, list[Tensor]]) -> str:
    rows = []
    for (name, images), noise in product(sets.items(), setting.levels(*_NOISES)):
        gaps, chances = [], []
        for seed, x in enumerate(images):
            case = _NOISES[noise](x, seed)
            estimate, error = _errors(denoise, *case)
            gaps.append(abs(estimate - error))
            chances.append(_by_chance(*case, error))
        rows.append([name, noise, mean(gaps), max(gaps), mean(chances), max(chances)])
    return table(["Images", "Noise", "Mean", "Worst", "By chance, mean", "By chance, worst"], rows)


def _choice(setting: Setting, sets: dict[str, list[Tensor]]) -> str:
    rows, strengths = [], _STRENGTHS[::4] if setting.quick else _STRENGTHS
    for noise in setting.levels(*_SWEPT):
        row: list[object] = [noise]
        for images in sets.values():
            losses = []
            for seed, x in enumerate(images):
                case = _NOISES[noise](x, seed)
                found = [_errors(denoise, *case, preset=Settings("fast", k)) for k in strengths]
                losses.append(min(found)[1] - min(true for _, true in found))
            row += [f"{mean(losses):.3f}", f"{max(losses):.3f}"]
        rows.append(row)
    return table(["Noise", *(f"{name}, {of}" for name in sets for of in ("mean", "worst"))], rows)


def _fixed_camera(setting: Setting, images: list[Tensor]) -> str:
    noises: dict[str, Callable[[Tensor, int], Tensor]] = {
        "White, σ 25": lambda clip, seed: add_noise(clip, 25, seed),
        "Blurred, σ 15": lambda clip, seed: blurred_noise(clip, 15, 0.6, seed),
        "Photons, peak 30": lambda clip, seed: photon_counts(clip, 30, seed) * (255 / 30),
    }
    rows = []
    for noise in setting.levels(*noises):
        clips = (centre_crop(x, 128).repeat(8 if setting.quick else 20, 1, 1) for x in images)
        found = (
            _errors(denoise_video, clip, noises[noise](clip, seed), preset="fast")
            for seed, clip in enumerate(clips)
        )
        gaps = [abs(a - b) for a, b in found if math.isfinite(a)]
        scores = [mean(gaps), max(gaps)] if gaps else ["", ""]
        rows.append([noise, f"{len(gaps)} of {len(images)}", *scores])
    return table(["Noise", "Clips with an estimate", "Mean", "Worst"], rows)


def _costs(setting: Setting) -> str:
    height, width = (400, 400) if setting.quick else (3000, 4000)
    tiled = (255 * sample_image()).repeat(1, -(-height // 320), -(-width // 320))
    scene, repeats, rows = tiled[:, :height, :width], 1 if setting.quick else 9, []
    shots = {"white": add_noise(scene, 25, 0), "correlated": blurred_noise(scene, 10, 0.8, 0)}
    for name in setting.levels(*shots):
        y = shots[name].to(setting.device)
        slider, steps = explore(y).sliders["strength"], count(1)

        def step(slider: Any = slider, steps: Iterator[int] = steps) -> None:
            slider.value = 1 + 0.01 * next(steps)

        ratio = time_ratio(step, partial(denoise, centre_crop(y, VIEW)), repeats)
        work = f"A slider's step on {height * width / 1e6:g} MP with {name} noise"
        rows.append([f"{work}, over a default call on the crop", f"{ratio:.2f}×"])
    plain = partial(denoise, centre_crop(y, 64 if setting.quick else 512))
    ratio = time_ratio(partial(explain, plain), plain, repeats)
    return table(["Work", "Time"], [*rows, ["`explain` over the call alone", f"{ratio:.2f}×"]])


def run(setting: Setting) -> Iterator[str]:
    grey, colour = setting.images("set12"), setting.images("kodak-crops", colour=True)
    sets = {setting.label("Set12"): grey, f"{setting.label('Kodak crops')} in colour": colour}
    yield (
        "How far `report.risk` is from the true PSNR, in dB, with the default preset. By chance is "
        "how far the power of each draw of the noise would put an otherwise exact estimate."
    )
    yield _accuracy(setting, sets)
    yield (
        f"What the strength with the least risk loses against the best of {len(_STRENGTHS)}, from "
        f"{_STRENGTHS[0]} to {_STRENGTHS[-1]}, with `fast`."
    )
    yield _choice(setting, sets)
    yield (
        f"The same distance for still clips of {setting.label('Set12')}, 20 frames of 128×128, "
        "with `fast` and no `sigma`."
    )
    yield _fixed_camera(setting, grey)
    with torch.no_grad():
        yield _costs(setting)
