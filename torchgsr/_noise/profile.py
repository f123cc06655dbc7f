"""The noise of each image of a batch, as tensors. `NoiseModel` is one such row, for users."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Profile(NamedTuple):
    brightness: Tensor  # (B, C, K), rising.
    levels: Tensor  # (B, C, K): a pixel's standard deviation. The variance is linear in between.
    # (B, C, h, w): power at the frequencies of an FFT, 1 on average. Three channels are luma and
    # two chromas here.
    spectrum: Tensor
    limits: Tensor  # (B, C, 2): the values at which the image was clipped.
    spill: Tensor  # (B, C, 2): the level of the noise that was cut off there, or 0.
    banding: Tensor  # (B, C, 2): the standard deviation of each row's and each column's offset.
    leeway: Tensor  # (B, C): the share of the mean power to allow for at every frequency.

    def map(self, function: Callable[[Tensor], Tensor]) -> "Profile":
        return Profile(*map(function, self))

    def in_units(self, scale: Tensor, offset: Tensor) -> "Profile":
        """For the image `(image + offset)·scale`, where both are `(B, C, 1)`."""
        return Profile(
            (self.brightness + offset) * scale,
            self.levels * scale,
            self.spectrum,
            (self.limits + offset) * scale,
            self.spill * scale,
            self.banding * scale,
            self.leeway,
        )

    def is_white(self) -> Tensor:
        """`(B,)`: whether one level for each channel says it all."""
        same = (one == one[..., :1] for one in (self.levels, self.spectrum.flatten(1)))
        absent = (one == 0 for one in (self.spill, self.banding))
        return torch.cat([one.flatten(1) for one in (*same, *absent)], 1).all(1)
