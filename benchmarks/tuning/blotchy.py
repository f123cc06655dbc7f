"""Pictures with a camera's noise, and a search for the constants of `_denoise/detail.py` on them.

python -m benchmarks.tuning.blotchy DATA
"""

import argparse
import warnings
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor

import torchgsr
from torchgsr._denoise import detail

from ..harness.protocol import centre_crop, load_pairs
from .corpus import Corpus
from .geometry import score
from .least_squares import Problem

_KINDS = "photo developed", "photo correlated", "overlaid phone", "overlaid camera"
_models: list[torchgsr.NoiseModel] = []


def load_scenes(data: Path) -> list[Tensor]:
    """Each has the truth's channels, the shot's, and last the number of its noise model."""
    corpus = Corpus(data)
    pairs = load_pairs(data / "tune-camera") + 3 * load_pairs(data / "camera-noise")
    pairs += [corpus.draw(kind, number) for kind in _KINDS for number in range(6)]
    scenes = []
    for truth, shot in pairs:
        model = torchgsr.estimate_noise(shot)
        if model.spectrum.max() > 2 and model.levels.any():
            scenes.append(torch.cat([truth, shot, torch.full_like(shot[:1], len(_models))]))
            _models.append(model)
    return scenes


def problem(scene: Tensor) -> Problem:
    """For a crop of a scene. Its noise was measured on the whole."""
    (truth, shot), model = scene[:-1].chunk(2), _models[int(scene[-1, 0, 0])]
    return lambda: torchgsr.denoise(shot, model).clamp(0, 255) - truth


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="holds the tuning sets")
    warnings.simplefilter("ignore")
    problems = [problem(centre_crop(one, 256)) for one in load_scenes(parser.parse_args().data)]
    for name in "RESIDUE", "REGULARISATION", "MARGIN":
        for factor in 0.6, 1, 1.6:
            with mock.patch.object(detail, name, value := factor * getattr(detail, name)):
                print(f"{name} = {value:.3g}: {score(problems)[0]:.3f} dB", flush=True)


if __name__ == "__main__":
    main()
