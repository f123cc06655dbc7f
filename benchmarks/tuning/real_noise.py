"""Pictures for the passes that serve real noise, and a look round the constants of `detail.py`.

python -m benchmarks.tuning.real_noise DATA
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import torchgsr
from torchgsr._denoise import detail

from ..harness.noises import photon_counts
from ..harness.protocol import centre_crop, load_folder, load_pairs, luma
from .corpus import Corpus
from .geometry import score
from .least_squares import Problem

KINDS = "blotchy", "photon"

_BLOTCHY = "photo developed", "photo correlated", "overlaid phone", "overlaid camera"
_models: list[torchgsr.NoiseModel] = []


def load_scenes(data: Path, kind: str) -> list[Tensor]:
    """Each has the truth's channels, the shot's, and last the number of its noise model."""
    scenes = []
    for truth, shot in _blotchy(data) if kind == "blotchy" else _photons(data):
        report = torchgsr.explain(torchgsr.denoise, shot)
        if kind in report.plan.steps:
            scenes.append(torch.cat([truth, shot, torch.full_like(shot[:1], len(_models))]))
            _models.append(report.noise)
    return scenes


def _blotchy(data: Path) -> list[tuple[Tensor, Tensor]]:
    corpus, pairs = Corpus(data), load_pairs(data / "tune-camera")
    pairs += 3 * load_pairs(data / "camera-noise")
    return pairs + [corpus.draw(kind, number) for kind in _BLOTCHY for number in range(6)]


def _photons(data: Path) -> list[tuple[Tensor, Tensor]]:
    """Microscopes, and simulated counts."""
    cells, scenes = (
        load_pairs(data / "fmd", "[CT]*_1"),
        list(map(luma, load_folder(data / "tune-colour"))),
    )
    peaks = [15 * 2 ** (seed % 4) for seed in range(len(scenes))]
    both = enumerate(zip(scenes, peaks, strict=True))
    return 2 * cells + [
        (x, photon_counts(x, peak, seed) * (255 / peak)) for seed, (x, peak) in both
    ]


def problem(scene: Tensor) -> Problem:
    """For a crop of a scene. Its noise was measured on the whole."""
    (truth, shot), model = scene[:-1].chunk(2), _models[int(scene[-1, 0, 0])]
    return lambda: torchgsr.denoise(shot, model).clamp(0, 255) - truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the tuning sets")
    warnings.simplefilter("ignore")
    scenes = load_scenes(parser.parse_args().data, "blotchy")
    problems = [problem(centre_crop(one, 256)) for one in scenes]
    for name in "RESIDUE", "REGULARISATION", "MARGIN":
        for factor in 0.6, 1, 1.6:
            with mock.patch.object(detail, name, value := factor * getattr(detail, name)):
                print(f"{name} = {value:.3g}: {score(problems)[0]:.3f} dB", flush=True)


if __name__ == "__main__":
    main()
