"""The images, their degradations and the scores, as docs/benchmarks.md describes them."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgsr._cli.jobs import find_images
from torchgsr.io import read_image


def load_image(file: Path) -> Tensor:
    """As float32 `(C, H, W)` on the 0 to 255 scale."""
    image = read_image(file)
    if image.ndim != 3 or len(image) not in (1, 3):
        raise SystemExit(f"{file} must be one grey or RGB image to be measured")
    white = 1 if image.is_floating_point() else torch.iinfo(image.dtype).max
    return image.float() * (255 / white)


def load_folder(folder: Path) -> list[Tensor]:
    """The images in name order."""
    return [load_image(file) for file in find_images(folder)]


def load_pairs(folder: Path, names: str = "*") -> list[tuple[Tensor, Tensor]]:
    """Each truth, `*_mean`, and its shot, `*_real`."""
    return [
        (load_image(shot.with_name(shot.name.replace("_real", "_mean"))), load_image(shot))
        for shot in sorted(folder.glob(f"{names}_real.*"))
    ]


def were_tuned_on(data: Path, folder: str) -> list[bool]:
    """For each pair: whether it, or another crop of its photograph, is in the tuning data."""
    names = [path.name.rsplit("_", 1)[0] for path in sorted((data / folder).glob("*_real.*"))]
    tuning = {path.name.rsplit("_", 1)[0] for path in (data / "tune-camera").glob("*_real.*")}
    photographs = {name.rsplit("_", 1)[0] for name in tuning}
    return {
        "sidd": [f"sidd{name}" in tuning for name in names],
        "polyu": [name.rsplit("_", 1)[0] in photographs for name in names],
        "fmd": [name.endswith("_1") for name in names],
        "oct": [number < 2 for number in range(len(names))],
    }.get(folder, [True] * len(names))


def centre_crop(image: Tensor, side: int) -> Tensor:
    top, left = (max(length - side, 0) // 2 for length in image.shape[-2:])
    return image[..., top : top + side, left : left + side].contiguous()


def add_noise(image: Tensor, sigma: float, seed: int) -> Tensor:
    """The noise is drawn in the file's `(H, W, C)` order."""
    channels, height, width = image.shape
    noise = np.random.default_rng(seed).standard_normal((height, width, channels))
    return image + sigma * torch.from_numpy(noise).permute(2, 0, 1).to(image)


def random_mask(image: Tensor, missing: float, seed: int) -> Tensor:
    observed = np.random.default_rng(seed).random(image.shape[-2:]) >= missing
    return torch.from_numpy(observed).to(image.device)


def luma(image: Tensor) -> Tensor:
    """BT.601 luma of an RGB image; a grey one is returned as it is."""
    if len(image) != 3:
        return image
    return (16 + (65.481 * image[0] + 128.553 * image[1] + 24.966 * image[2]) / 255)[None]
