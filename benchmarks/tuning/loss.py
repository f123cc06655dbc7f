"""Try other values for one cell of `energy.txt`, and print each one's gain over total variation.

python -m benchmarks.tuning.loss DATA COLUMN VALUE...
"""

import sys
from pathlib import Path

import torch
from torch import Tensor

from torchgsr import GroupSparsityLoss
from torchgsr._presets.tables import load_table

from ..harness.fitting import TASKS, Prior, damage, decibels, fit_pixels, total_variation
from ..harness.protocol import centre_crop, load_folder, load_pairs, luma

OUR_WEIGHTS = {"noise": (0.45, 0.6, 0.8, 1.3), "blur": (0.3, 0.5, 0.9), "holes": (0.6, 1.0)}
_TV_WEIGHTS = {"noise": (5, 7, 10, 14), "blur": (2, 4, 8, 16), "holes": (5, 15, 40)}


def crops(data: Path) -> Tensor:
    """Three detailed ones, and two smooth."""
    detailed = load_folder(data / "tune-grey")[::14]
    smooth = [luma(truth) for truth, _ in load_pairs(data / "tune-camera", "[!s]*")[1:9:4]]
    return torch.stack([centre_crop(image, 64) for image in detailed + smooth]) / 255


def best_scores(clean: Tensor, task: str, prior: Prior, weights: tuple[float, ...]) -> Tensor:
    damaged = damage(clean, task)
    return torch.stack([decibels(fit_pixels(damaged, prior, w), clean) for w in weights]).amax(0)


def main(data: Path, column: str, values: list[float]) -> None:
    clean = crops(data)
    peer = {task: best_scores(clean, task, total_variation, _TV_WEIGHTS[task]) for task in TASKS}
    for value in values:
        load_table("energy")[0][column] = value
        for task in TASKS:
            gains = best_scores(clean, task, GroupSparsityLoss(), OUR_WEIGHTS[task]) - peer[task]
            print(column, value, task, gains.numpy().round(2), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], list(map(float, sys.argv[3:])))
