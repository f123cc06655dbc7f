"""Batches of small crops, and `matmul` against the definition."""

from collections.abc import Iterator
from functools import partial

import torch

from torchgsr import denoise
from torchgsr.metrics import psnr
from torchgsr.plot import sample_image

from ..harness.contest import time_ratio
from ..harness.counting import Counts
from ..harness.protocol import add_noise, centre_crop
from ..harness.report import table
from ..harness.setting import Setting


def _crops_against_one_image(setting: Setting) -> Iterator[str]:
    side = 64 if setting.quick else 256
    whole = add_noise(255 * centre_crop(sample_image(), side), 25, 0).to(setting.device)
    crops = whole.unfold(1, 32, 32).unfold(2, 32, 32).flatten(1, 2).transpose(0, 1).contiguous()
    rows = []
    for backend in ["numba"] * (setting.device.type == "cpu") + ["matmul"]:
        run = partial(denoise, sigma=25, preset="fast", backend=backend)
        rows.append([backend, f"{time_ratio(partial(run, crops), partial(run, whole), 3):.2f}×"])
    yield table(
        ["Back end", f"Time of {len(crops)}×3×32×32 over one 3×{side}×{side}, `fast` at σ 25"], rows
    )


def _counts() -> Iterator[str]:
    image, rows = centre_crop(sample_image(), 32), []
    for preset in "fast", "balanced":
        counts = []
        for size in 1, 16:
            batch = torch.stack([add_noise(image, 0.07, seed) for seed in range(size)])
            with Counts.as_on_a_gpu(
                partial(denoise, batch, 0.07, preset=preset, backend="matmul")
            ) as seen:
                counts += [seen.launches, seen.waits]
        rows.append([preset, *counts[::2], *counts[1::2]])
    yield "Counts for 3×32×32 images on `matmul`, with σ given, and chunks of a GPU's size."
    yield table(["Preset", "Operations, 1 image", "16 images", "Waits, 1 image", "16 images"], rows)


def _agreement(setting: Setting) -> Iterator[str]:
    sigmas, rows = setting.levels(1, 5, 25, 50, 100), []
    for preset, side in setting.levels(
        ("balanced", 256), ("fast", 256), ("best", 72), ("paper", 72)
    ):
        clean = centre_crop(setting.images("set12")[0], 32 if setting.quick else side)
        run = partial(denoise, preset=preset, data_range=255)
        scores = [
            [psnr(run(add_noise(clean, s, 0), s, backend=b), clean, 255) for b in ("matmul", "svd")]
            for s in sigmas
        ]
        rows.append(
            [preset, len(clean[0]), *(f"{float(ours - exact):+.3f}" for ours, exact in scores)]
        )
    yield (
        f"`matmul` less `svd` in dB, for whole runs on {setting.label('Cameraman')}. The slow "
        "presets get a crop. Small crops differ more, since a changed match counts for more."
    )
    yield table(["Preset", "Side", *(f"σ {s}" for s in sigmas)], rows)


def run(setting: Setting) -> Iterator[str]:
    yield from _crops_against_one_image(setting)
    yield from _counts()
    yield from _agreement(setting)
