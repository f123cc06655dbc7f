"""Deblurring with no kernel: real shake, simulated blur, pictures to leave alone, and its time."""

import warnings
from collections.abc import Iterator
from functools import partial
from statistics import mean

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchgsr
from torchgsr.metrics import psnr
from torchgsr.operators import Blur
from torchgsr.plot import sample_image

from ..harness.alignment import aligned_psnr
from ..harness.contest import time_ratio
from ..harness.degradations import blurred, disc_kernel, shake_kernel
from ..harness.noises import through_jpeg
from ..harness.protocol import add_noise, load_image
from ..harness.report import table
from ..harness.setting import Setting

# As Wen et al. (2021) report them, each with its own last step.
_PUBLISHED = {"Xu and Jia, 2010": 31.36, "Pan et al., 2016": 31.73, "Wen et al., 2021": 32.45}


def _deblurred(y: Tensor, preset: str = "balanced") -> tuple[Tensor, bool]:
    """With whether it warned."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return torchgsr.deblur(y, preset=preset), bool(caught)


def _kernel(seed: int) -> Tensor:
    random = np.random.default_rng(seed)
    if seed % 2:
        return disc_kernel(random.uniform(2, 6))
    return shake_kernel(1000 + seed, random.uniform(9, 25))


def _levin(setting: Setting) -> Iterator[str]:
    assert setting.data is not None
    scores = []
    for file in sorted((setting.data / "levin").glob("*_kernel*")):
        truth, y = load_image(file.with_name(f"{file.name[:3]}_sharp.png")), load_image(file)
        results = y, _deblurred(y.to(setting.device))[0].cpu()
        scores.append([aligned_psnr(one, truth) for one in results])
    before, after = zip(*scores, strict=True)
    gains = np.subtract(after, before)
    yield f"The {len(scores)} real shaken photographs of Levin et al., which were not tuned on."
    rows = [["Input", mean(before)], *_PUBLISHED.items(), ["`deblur`", mean(after)]]
    yield table(["Method", "PSNR"], rows)
    yield f"The other methods' figures are from Wen et al. The least gain is {gains.min():.1f} dB."


def _simulated(setting: Setting, images: list[Tensor]) -> Iterator[str]:
    def row(name: str, seeds: range, sigma: float, quality: int, preset: str) -> list[object]:
        gains, warned = [], 0
        for seed in seeds:
            truth, y = blurred(images[seed].cpu(), _kernel(seed), sigma, seed)
            y = through_jpeg(y, quality) if quality else y.clamp(0, 255)
            result, has_warned = _deblurred(y.to(setting.device), preset)
            gains.append(aligned_psnr(result.cpu(), truth) - aligned_psnr(y, truth))
            warned += has_warned
        return [name, len(gains), mean(gains), min(gains), warned]

    count = len(images)
    rows = [row("Shakes, σ 2", range(0, count, 2), 2, 0, "balanced" if count > 1 else "fast")]
    if count > 1:
        rows.append(row("Discs, σ 2", range(1, count, 2), 2, 0, "balanced"))
        rows.append(row("Both, σ 6, `fast`", range(0, count, 5), 6, 0, "fast"))
        rows.append(row("Both, σ 2, JPEG at 85, `fast`", range(0, count, 5), 2, 85, "fast"))
    yield (
        f"The colour photographs of {setting.label('`clean`')}, each under its own shake of 9 to "
        "25 pixels or disc of radius 2 to 6."
    )
    yield table(["Blur", "Images", "Mean gain", "Least gain", "Warned"], rows)


def _partly_blurred(image: Tensor, seed: int, is_subject: bool) -> Tensor:
    down, across = (torch.linspace(-1, 1, side, device=image.device) for side in image.shape[1:])
    inside = ((0.5 - down[:, None].hypot(across)) * 30).sigmoid()
    return image.lerp(Blur(_kernel(seed)).A(image), inside if is_subject else 1 - inside)


def _left_alone(images: list[Tensor]) -> Iterator[str]:
    some = list(enumerate(images))[::5]
    kinds = {
        "Sharp": images,
        "A blurred subject": [_partly_blurred(image, n, True) for n, image in some],
        "A blurred background": [_partly_blurred(image, n, False) for n, image in some],
    }
    rows = []
    for name, inputs in kinds.items():
        results, warned = zip(*map(_deblurred, inputs), strict=True)
        changes = [float(psnr(x, y, 255)) for x, y in zip(results, inputs, strict=True)]
        same = sum(map(torch.equal, results, inputs))
        rows.append([name, len(inputs), same, sum(warned), min(changes)])
    yield table(["Pictures", "Images", "Unchanged", "Warned", "Least PSNR from the input"], rows)


def _times(images: list[Tensor]) -> Iterator[str]:
    def shaken(height: int, width: int, length: int) -> tuple[Tensor, Blur]:
        tiles = [F.interpolate(one[None], (600, 800), mode="bicubic")[0] for one in images[:25]]
        rows = [torch.cat([tiles[(5 * n + m) % len(tiles)] for m in range(5)], 2) for n in range(5)]
        blur = Blur(shake_kernel(0, length))
        return add_noise(blur.A(torch.cat(rows, 1)[:, :height, :width]), 2, 0), blur

    (small, blur), (large, _) = shaken(512, 512, 17), shaken(3000, 4000, 45)
    ratios = [
        time_ratio(partial(torchgsr.estimate_blur, y), partial(torchgsr.restore, peer, blur, 2), 3)
        for y, peer in ((small[1], small[1]), (small, small), (large, small))
    ]
    yield (
        "`estimate_blur` takes {:.2f} of the time of `restore` at 512×512 in grey, and {:.2f} in "
        "colour. At 12 megapixels it takes {:.2f} of the latter.".format(*ratios)
    )


def run(setting: Setting) -> Iterator[str]:
    images = setting.images("clean", colour=True)
    if setting.quick:
        images = [255 * sample_image()[:, :128, 64:192].to(setting.device)]
    yield "Results are scored at the best shift, in quarters of a pixel, less a border of 15."
    if setting.is_standard:
        yield from _levin(setting)
    yield from _simulated(setting, images)
    yield from _left_alone(images)
    if setting.is_standard:
        yield from _times(images)
