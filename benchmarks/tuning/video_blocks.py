"""Fit the σ that best removes a codec's blocks to its quantiser's step, and print the fit.

python -m benchmarks.tuning.video_blocks DATA
"""

import sys
import tempfile
import warnings
from pathlib import Path

import av
import numpy as np

import torchgsr
from torchgsr._files.video.quantisers import quantiser_step
from torchgsr._noise.video_blocks import level_of_edges

from ..harness.clips import write_coarse_clip
from ..harness.protocol import load_folder

_CODINGS = [("mpeg4", q) for q in (3, 8, 16, 28)] + [("libx264", q) for q in (24, 32, 40)]
_SIGMAS = 1, 2, 3.5, 5, 7, 10, 14


def _clips(data: Path) -> list[np.ndarray]:
    frames = load_folder(data / "tune-video" / "aspen")[:10]
    clips = [np.stack([one[:, :128, :160] for one in frames])]
    for photograph in load_folder(data / "tune-colour")[::6]:
        clips.append(np.stack([photograph[:, n : n + 128, 3 * n : 3 * n + 128] for n in range(10)]))
    return [np.ascontiguousarray(one.transpose(0, 2, 3, 1), np.uint8) for one in clips]


def _best_sigma(y: np.ndarray, truth: np.ndarray) -> float:
    return min(_SIGMAS, key=lambda one: np.square(torchgsr.denoise_video(y, one) - truth).mean())


def main(data: Path, file: Path) -> None:
    steps, best = [], []
    for clip in _clips(data):
        for codec, quantiser in _CODINGS:
            truth = write_coarse_clip(file, clip, codec, quantiser)
            with av.open(file) as container:
                y = np.array([one.to_ndarray()[:128] for one in container.decode(video=0)], float)
            steps.append(quantiser_step(file) or 0)
            best.append(_best_sigma(y, truth))
            edges = level_of_edges(y)
            print(f"{codec}: step {steps[-1]:.1f}, by edges {edges:.1f}, best sigma {best[-1]}")
    growth, log_factor = np.polyfit(np.log(steps), np.log(best), 1)
    print(f"sigma = {np.exp(log_factor):.2f} * step**{growth:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        main(Path(sys.argv[1]), Path(folder, "clip.mkv"))
