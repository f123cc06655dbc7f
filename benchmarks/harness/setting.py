"""What a run measures on: its images, its device and its size."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import torch
from torch import Tensor

from torchgsr.plot import sample_image

from .protocol import centre_crop, load_folder, luma

Level = TypeVar("Level")


@dataclass(frozen=True)
class Setting:
    data: Path | None
    own_images: Path | None
    quick: bool
    device: torch.device
    out: Path

    def images(self, name: str, colour: bool = False) -> list[Tensor]:
        """A standard set or its stand-in, on the device."""
        folder = self.data / name if self.data else self.own_images
        images = load_folder(folder) if folder else [255 * sample_image()]
        images = [image.expand(3, -1, -1) if colour else luma(image) for image in images]
        if self.quick:
            images = [centre_crop(images[0], 64)]
        return [image.to(self.device) for image in images]

    def label(self, name: str) -> str:
        return name if self.is_standard else "your images" if self.own_images else "a small crop"

    @property
    def is_standard(self) -> bool:
        """Whether published figures apply."""
        return self.data is not None and not self.quick

    def levels(self, *levels: Level) -> Sequence[Level]:
        return levels[1:2] if self.quick else levels
