"""Compare the limits from which brief events are put back, on simulated clips.

    python -m benchmarks.tuning.events DATA

The cost is the mean loss of PSNR in dB, plus the mean share of the events' height that is lost.
The constants in use are more cautious than the best, so that no clip without events loses.
"""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from torchgsr import denoise_video
from torchgsr._denoise import events, stacks
from torchgsr._measure.signal import Signal

from ..harness import movies
from ..harness.movies import Movie
from ..harness.protocol import centre_crop, load_folder, luma
from .grid import search

_FRAMES, _LEVEL = 32, 10
# Width in pixels, the share that is left after a frame, and height in levels.
_TRANSIENTS = (1, 0, 5), (1.5, 0, 3), (3, 0, 1.5), (2, 0.7, 2), (6, 0.4, 0.8)


class Case(NamedTuple):
    clean: Movie
    noisy: Movie
    unchecked: Movie
    transients: tuple[Movie, Movie] | None


def _case(clean: Movie, noisy: Movie, transients: tuple[Movie, Movie] | None = None) -> Case:
    with mock.patch.object(stacks, "can_be_checked", return_value=False):
        return Case(clean, noisy, denoise_video(noisy), transients)


def _cases(data: Path) -> Iterator[Case]:
    """Clips with events, and clips with what may pass for them: drift, jitter or few photons."""
    images = load_folder(data / "tune-grey")[::8]
    scenes = [centre_crop(luma(one), 56)[0].numpy() for one in images]
    rng = np.random.default_rng(0)
    for seed, (scene, (width, decay, height)) in enumerate(zip(scenes, _TRANSIENTS, strict=True)):
        still = movies.still(scene, _FRAMES)
        noise = _LEVEL * movies.noise(still.shape, seed=seed)
        spots, onsets = movies.transients(still.shape, width, decay, 8, seed)
        spots *= height * _LEVEL
        yield _case(still + spots, still + spots + noise, (spots, onsets))
        drift = np.arange(_FRAMES)[:, None] * rng.normal(0, 0.1, 2)
        moving = movies.shifted(scene, rng.normal(0, 0.3, drift.shape) if seed % 2 else drift)
        yield _case(moving, moving + noise)
        photons = still * (0.2 * 2**seed / scene.mean())
        yield _case(photons, rng.poisson(photons).astype(np.float32))


def _report(cases: list[Case]) -> tuple[float, str]:
    losses, heights = [], []
    for clean, noisy, unchecked, transients in cases:
        y, x = (torch.tensor(one)[None, None] for one in (noisy, unchecked))
        result = events.with_events(Signal(y, y.dtype), x)[0, 0].numpy()
        before, after = (np.square(one - clean).mean() for one in (unchecked, result))
        losses.append(float(10 * np.log10(after / before)))
        if transients:
            heights.append(movies.height_kept(result - clean + transients[0], *transients))
    details = f"worst loss {max(losses):.2f} dB, mean height {mean(heights):.2f}"
    return mean(losses) + 1 - mean(heights), details


if __name__ == "__main__":
    choices = {"_IN_INPUT": (4.5, 5, 5.5), "_SURE": (1.15, 1.3, 1.5), "_LARGEST": (2.5, 3.5)}
    search(__doc__, events, choices, _cases, _report)
