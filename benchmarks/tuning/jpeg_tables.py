"""Tune how `deblock` finds a JPEG's tables in its pixels, and print the best constants.

python -m benchmarks.tuning.jpeg_tables DATA
"""

import io
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchgsr._noise import jpeg_tables
from torchgsr.ops._jpeg import SIDE, to_ycbcr

from ..harness.drawings import KINDS, TUNING_FONTS, drawing
from ..harness.protocol import centre_crop, load_folder
from .grid import search

_QUALITIES = 10, 30, 75, 90, "web_low", "web_high"  # The named ones are Photoshop's tables.
_INVENTED = 10  # The loss for tables found in a picture that never was a JPEG.
_CHOICES = {
    "_CLIPPING": (0.025, 0.04, 0.06),
    "_UNUSUAL": (2, 3),
    "_DEPARTURE": (3, 5),
    "_CONVINCING": (5, 10, 20),
}


class Case(NamedTuple):
    luma: Tensor
    steps: np.ndarray | None

    def loss(self) -> float:
        """The error in the log of the coarser frequencies' steps. Finding none costs 1."""
        found = jpeg_tables._luma_guess(self.luma)
        if self.steps is None:
            return _INVENTED * (found is not None)
        if found is None:
            return 1
        if any(found.plane.overhang):
            return 2
        return float(np.abs(np.log(found.plane.steps / self.steps))[:4, :4].mean())


def _pictures(data: Path) -> Iterator[Tensor]:
    for number, photograph in enumerate(load_folder(data / "tune-colour")):
        yield centre_crop(photograph, (96, 200)[number % 2])
    for kind, seed in product(KINDS, range(3)):
        picture = drawing(kind, seed, TUNING_FONTS)
        yield picture
        if kind in ("text", "code"):  # Black on white clips the most.
            yield (255 * (picture - picture.min()) / (picture.max() - picture.min())).round()


def _luma(image: Image.Image) -> Tensor:
    return to_ycbcr(torch.tensor(np.array(image)).permute(2, 0, 1).float()[None, :, None])[:, :1]


def _cases(data: Path) -> Iterator[Case]:
    for number, picture in enumerate(_pictures(data)):
        image = Image.fromarray(picture.expand(3, -1, -1).permute(1, 2, 0).byte().numpy())
        yield Case(_luma(image), None)
        for quality in _QUALITIES:
            image.save(file := io.BytesIO(), "JPEG", quality=quality, subsampling=number % 3)
            coded = Image.open(file)
            yield Case(_luma(coded), np.reshape(coded.quantization[0], (SIDE, SIDE)))  # type: ignore[attr-defined]


def _report(cases: list[Case]) -> tuple[float, str]:
    losses = np.array([case.loss() for case in cases])
    counts = f"{sum(losses == 1)} missed, {sum(losses == _INVENTED)} invented"
    return float(losses.mean()), f"{counts} of {len(cases)}"


if __name__ == "__main__":
    search(__doc__, jpeg_tables, _CHOICES, _cases, _report)
