"""What the default call does to pictures that need little or nothing, with the worst case."""

from collections.abc import Iterator
from statistics import mean, median

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from torchgsr import denoise
from torchgsr.metrics import psnr

from ..harness.drawings import KINDS, UNSEEN_FONTS, drawing
from ..harness.protocol import add_noise, luma
from ..harness.report import table
from ..harness.setting import Setting

_CHANGED = 36  # dB from the input, at which a clean picture is plainly changed.


def _db(image: Tensor, reference: Tensor) -> float:
    return min(float(psnr(image, reference, 255)), 99.0)


def _clean_row(name: str, images: list[Tensor]) -> list[object]:
    kept = [_db(denoise(image), image) for image in images]
    return [name, len(kept), median(kept), min(kept), sum(one < _CHANGED for one in kept)]


def _noisy_row(name: str, images: list[Tensor], sigma: float) -> list[object]:
    gaps = []
    for seed, image in enumerate(images):
        y = add_noise(image, sigma, seed)
        gaps.append(_db(denoise(y), image) - _db(denoise(y, sigma), image))
    return [
        name,
        sigma,
        len(gaps),
        f"{mean(gaps):+.2f}",
        f"{min(gaps):+.2f}",
        sum(g < -1 for g in gaps),
    ]


def _stars(seeds: int) -> Iterator[str]:
    heights, flux = [], {ratio: list[float]() for ratio in (5, 8, 15)}
    places = np.ix_(*[range(10, 120, 18)] * 2)
    for seed in range(seeds):
        sky, points = (
            add_noise(torch.full((1, 128, 128), 1500.0), 1.7, seed).round(),
            np.zeros((128, 128)),
        )
        spots = tuple(np.random.default_rng(seed).integers(4, 124, (2, 10)))
        points[spots] = 170
        heights.append(
            float((denoise(sky + torch.tensor(points).float())[0][spots] - 1500).min()) / 170
        )
        for ratio, kept in flux.items():
            points = np.zeros((128, 128))
            points[places] = ratio * 1.7 * 2 * np.pi**0.5 * 1.2  # As a matched filter sees it.
            stars = torch.tensor(gaussian_filter(points, 1.2)).float()
            aperture = stars > 0.04 * stars.max()
            kept.append(
                float((denoise(sky + stars)[0] - 1500)[aperture].sum() / stars[aperture].sum())
            )
    yield (
        "Single pixels of 100 times the noise keep at least "
        f"{min(heights):.0%} of their height, over {seeds} seeds."
    )
    shares = ", ".join(f"{mean(kept):.0%} at {ratio}" for ratio, kept in flux.items())
    yield (
        "Faint stars of width 1.2 keep this much of their flux, "
        f"by signal-to-noise ratio: {shares}."
    )


def run(setting: Setting) -> Iterator[str]:
    colour = setting.images("clean", colour=True)
    photographs = colour + [luma(image).round() for image in colour]
    count = 1 if setting.quick else 6
    drawn = {
        kind: [
            drawing(kind, seed, UNSEEN_FONTS).to(setting.device)
            for seed in range(count * (1 + 2 * (kind == "text")))
        ]
        for kind in KINDS
    }
    yield (
        f"`denoise(image)` with no noise added, in dB from its input, where 99 is unchanged. The "
        f"photographs are {setting.label('50 from BSDS500')}, in colour and as grey. The rest are "
        "drawn, with seeds and fonts that were not tuned on."
    )
    rows = [
        _clean_row(name, images) for name, images in ({"photographs": photographs} | drawn).items()
    ]
    yield table(["Pictures", "Count", "Median", "Worst", f"Under {_CHANGED}"], rows)
    yield "With white noise: the default call's PSNR less that with the true σ."
    rows = [_noisy_row("photographs", photographs, 6)]
    rows += [_noisy_row(name, images, 14) for name, images in drawn.items()]
    yield table(["Pictures", "σ", "Count", "Mean", "Worst", "Over 1 dB lost"], rows)
    yield from _stars(2 if setting.quick else 20)
