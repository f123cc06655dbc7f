"""Compare the limits between noise that flickers and a scene that moves, on simulated clips.

    python -m benchmarks.tuning.flicker DATA

The cost is the mean loss of PSNR in dB that the checks cause, plus the worst.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from unittest import mock

import numpy as np

from torchgsr import denoise_video
from torchgsr._denoise import flicker, stacks

from ..harness import movies
from ..harness.movies import Movie
from ..harness.protocol import centre_crop, load_folder, luma
from .grid import search

_FRAMES = 24
Case = tuple[Movie, Movie, float]  # Clean, noisy, and the error with no checks.


def _error(clean: Movie, noisy: Movie) -> float:
    with warnings.catch_warnings(action="ignore"):
        result = denoise_video(noisy, preset="fast")
    return float(10 * np.log10(np.square(result - clean).mean()))


def _cases(data: Path) -> Iterator[Case]:
    for image in load_folder(data / "tune-grey")[1::14]:
        scene = centre_crop(luma(image), 96)[0].numpy()
        passing = movies.with_passing_square(scene, scene[:30, :30].T, _FRAMES, 9)
        ripples = movies.with_ripples(scene, _FRAMES, 1.5)
        faint = 100 + 0.2 * movies.still(scene, _FRAMES)
        bright_spot = movies.with_passing_square(faint[0], scene[:10, :10], _FRAMES, 9)
        clear = (passing, 10, 0), (ripples, 10, 0), (ripples, 30, 0)
        dim = ((one, 30, 0.5) for one in (faint, bright_spot, 100 + 0.25 * passing))
        for clean, level, width in *clear, *dim:
            noisy = clean + level * movies.noise(clean.shape, width, _FRAMES)
            with mock.patch.object(stacks, "can_be_checked", return_value=False):
                unchecked = _error(clean, noisy)
            yield clean, noisy, unchecked


def _report(cases: list[Case]) -> tuple[float, str]:
    losses = [_error(clean, noisy) - unchecked for clean, noisy, unchecked in cases]
    return mean(losses) + max(losses), f"mean loss {mean(losses):.2f} dB, worst {max(losses):.2f}"


if __name__ == "__main__":
    choices = {"_MOST_NOISE_LEFT": (0.05, 0.15, 1), "_ONLY_SCENE": (0.3, 0.6, 1.2)}
    search(__doc__, flicker, choices, _cases, _report)
