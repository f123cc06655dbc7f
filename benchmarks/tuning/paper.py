"""Score choices of μ and λ, which the paper does not give, for its heaviest noise.

python -m benchmarks.tuning.paper DATA
"""

import sys
from itertools import product
from pathlib import Path
from statistics import mean
from unittest.mock import patch

import torchgsr
from torchgsr._presets import paper
from torchgsr.metrics import psnr

from ..harness.protocol import add_noise, load_folder


def main(data: Path) -> None:
    images = load_folder(data / "tune-grey")[::2]
    sigma, patch_size, group_size, _, _, c, tolerance = paper._DENOISING[-1]
    for feedback, level in product((0.1, 0.13, 0.16), (0.64, 0.67, 0.7)):
        row = sigma, patch_size, group_size, feedback, level, c, tolerance
        scores = []
        with patch.object(paper, "_DENOISING", (row,)):
            for seed, clean in enumerate(images):
                noisy = add_noise(clean, sigma, seed)
                result = torchgsr.denoise(noisy, sigma, preset="paper", data_range=255)
                scores.append(float(psnr(result, clean, data_range=255)))
        print(f"μ {feedback}, λ {level}: {mean(scores):.3f} dB", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
