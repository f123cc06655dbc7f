"""Check the noise estimator's constants: `python -m benchmarks.tuning.noise DATA`.

Its tests for camera noise should fire on correlated noise and not on clean images. Its one gain is
the value that scores best on `camera-noise`.
"""

import sys
from pathlib import Path
from statistics import mean
from unittest import mock

import numpy as np
from torch import Tensor

from torchgsr import denoise, estimate_sigma
from torchgsr._noise import estimator as noise
from torchgsr.metrics import psnr
from torchgsr.operators import Blur

from ..harness.degradations import gaussian_kernel
from ..harness.protocol import add_noise, load_folder


def _quantiles(label: str, images: list[Tensor]) -> None:
    levels = [float(estimate_sigma(image)) for image in images]
    print(
        f"{label}: estimates at the 10th, 50th, 90th and 100th centile",
        np.percentile(levels, [10, 50, 90, 100]).round(1),
    )


def main(data: Path) -> None:
    images = load_folder(data / "tune-grey") + load_folder(data / "tune-colour")
    _quantiles("Clean", images)
    _quantiles("White noise of σ 10", [add_noise(x, 10, seed) for seed, x in enumerate(images)])
    blur = Blur(gaussian_kernel(0.8, 7))
    _quantiles(
        "Blurred noise of σ 10",
        [x + blur.A(add_noise(0 * x, 28, seed)) for seed, x in enumerate(images)],
    )
    files = load_folder(data / "camera-noise")
    for gain in (1.7, 2.0, 2.3, 2.6):
        with mock.patch.object(noise, "_CAMERA_GAIN", gain):
            scores = [
                float(psnr(denoise(y), x, 255))
                for x, y in zip(files[::2], files[1::2], strict=True)
            ]
        print(f"Gain {gain}: {mean(scores):.2f} dB")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
