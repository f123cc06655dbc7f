"""Fits the two constants of `_explain/risk.py`: the error of `fast` over its divergence.

python -m benchmarks.tuning.divergence DATA
"""

import math
import sys
import warnings
from pathlib import Path
from statistics import mean, stdev

import torchgsr
from torchgsr._explain.noise_statistics import of_known_noise
from torchgsr._explain.risk import Denoising, divergence_of

from ..harness.noises import photon_counts
from ..harness.protocol import add_noise, centre_crop, load_folder, luma


def main(data: Path) -> None:
    warnings.simplefilter("ignore")
    images = load_folder(data / "tune-clean")[:24] + load_folder(data / "tune-colour")[:8]
    logs = []
    for number, image in enumerate(images):
        x = centre_crop(luma(image) if number % 2 else image, 192)
        cases: list[tuple[object, ...]] = [(x, add_noise(x, s, number), s) for s in (15, 25, 50)]
        detector = torchgsr.NoiseModel.poisson_gaussian(1)
        cases += [(x * (peak / 255), photon_counts(x, peak, number), detector) for peak in (10, 50)]
        for truth, y, sigma in cases:
            report = torchgsr.explain(torchgsr.denoise, y, sigma, preset="fast")
            call = Denoising(*report._record.denoised)
            divergence = divergence_of(call, of_known_noise(call.given))
            logs.append(math.log(float((report.result - truth).square().mean()) / divergence))
    print(f"_ERROR_OVER_DIVERGENCE, _RELATIVE_STD = {math.exp(mean(logs)):.2f}, {stdev(logs):.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
