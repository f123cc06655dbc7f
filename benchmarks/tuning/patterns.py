"""Try the constants of the stripes' prior, on simulated stripes.

python -m benchmarks.tuning.patterns DATA
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgsr._patterns import stripes
from torchgsr._patterns.stages import Removal, correct_bad_lines, remove_stripes

from ..harness.patterns import STRIPES
from ..harness.protocol import centre_crop, load_folder

_NAMES = "_WIDE _WIDE_MARGIN _MARGIN _LEAST_SHARE _GAIN_MARGIN _LEAST_GAIN_SHARE _FADING _FADED"
_CASES = 4 * len(STRIPES)


def _case(image: Tensor, seed: int) -> tuple[Tensor, Tensor]:
    """The noise is in both, since it is to stay."""
    random, scene = np.random.default_rng(seed), centre_crop(image.mean(0), 224).numpy()
    damaged = list(STRIPES.values())[seed % len(STRIPES)](scene, random)
    noise = random.normal(0, random.choice([0, 2, 5]), scene.shape)
    truth, y = (
        torch.tensor((one + noise - 128) / 50).float()[None, None] for one in (scene, damaged)
    )
    return truth, y


def _gain(truth: Tensor, y: Tensor) -> float:
    result = remove_stripes(correct_bad_lines(Removal(y, None, False))).images
    gain = float(10 * ((y - truth).square().mean() / (result - truth).square().mean()).log10())
    return gain if gain > 0 else 3 * gain  # Harm costs more.


def main(data: Path) -> None:
    images = load_folder(data / "tune-clean")[::3][:_CASES]
    cases = [_case(image, seed) for seed, image in enumerate(images)]

    def score(name: str, value: float) -> tuple[float, float]:
        setattr(stripes, name, value)
        gains = [_gain(*case) for case in cases]
        print(
            f"{name} = {value:.3g}: {np.mean(gains):.2f} dB, at worst {min(gains):.2f}", flush=True
        )
        return float(np.mean(gains)), value

    best, _ = score("_WIDE", stripes._WIDE)
    for name in _NAMES.split():
        value = getattr(stripes, name)
        best, value = max((best, value), score(name, value / 1.6), score(name, value * 1.6))
        setattr(stripes, name, value)
    print({name: getattr(stripes, name) for name in _NAMES.split()})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
