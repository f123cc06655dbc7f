"""Movies from a fixed microscope: what stays of their cells, their noise and their events."""

from collections.abc import Iterator
from statistics import mean, median

import numpy as np
import torch

from torchgsr import denoise_video

from ..harness import movies
from ..harness.movies import Movie
from ..harness.report import table
from ..harness.setting import Setting

# Width in pixels, the share that is left after a frame, and height in levels of the noise.
_TRANSIENTS = (1.5, 0.8, 3), (2.0, 0.0, 3), (2.5, 0.8, 2)


def _movie(setting: Setting, name: str) -> Movie:
    """The real one, or else a still scene with noise of its kind."""
    if setting.data and setting.is_standard:
        return np.asarray(np.load(setting.data / "movies" / f"{name}.npz")["data"], np.float32)
    scene = setting.images("set12")[0][0, :48, :48].cpu().numpy()
    clean = movies.still(scene, 16)
    level, width = {"dim": (3, 0), "calcium": (0.3, 0.4)}[name]
    return np.asarray(clean + level * scene.std() * movies.noise(clean.shape, width), np.float32)


def run(setting: Setting) -> Iterator[str]:
    def denoised(movie: Movie) -> Movie:
        return denoise_video(torch.tensor(movie, device=setting.device)).cpu().numpy()

    dim, rows = _movie(setting, "dim"), []
    for name, frames in ("Input", dim[::2]), ("denoise_video", denoised(dim[::2])):
        scores = movies.correlations(frames, dim[1::2].mean(0))
        rows.append([name, *(f"{of(scores):.3f}" for of in (median, mean, min))])
    yield (
        f"The even frames of {setting.label('`movies/dim`')}: each one's correlation with the mean "
        "of the odd frames, both band-passed by Gaussians of 1 and 6 pixels."
    )
    yield table(["", "Median frame", "Mean", "Worst"], rows)

    calcium, heights = _movie(setting, "calcium"), []
    result, level = denoised(calcium), float(np.diff(calcium, axis=0).std()) / 2**0.5
    for width, decay, height in setting.levels(*_TRANSIENTS):
        events, onsets = movies.transients(calcium.shape, width, decay, len(calcium) // 8)
        events *= height * level
        kept = movies.height_kept(denoised(calcium + events) - result, events, onsets)
        heights.append([width, decay, height, kept])
    yield (
        f"In {setting.label('`movies/calcium`')}, {movies.fluctuation_kept(result, calcium):.0%} "
        "of the standard deviation of the frames' differences stays. Transients were added to it."
    )
    yield table(["Width, pixels", "Left after a frame", "Height, σ", "Height kept"], heights)
