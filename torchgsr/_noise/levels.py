"""A profile as the levels that filters for white noise take."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._statistics import per_image, sample
from . import fitted
from .profile import Profile
from .stabiliser import Stabiliser
from .whitening import colour_of


class Scaled(NamedTuple):
    """Images and their profile, in units of each channel's typical level."""

    images: Tensor
    profile: Profile
    unit: Tensor  # (B, C, 1, 1, 1)

    @classmethod
    def of(cls, images: Tensor, profile: Profile, dtype: torch.dtype) -> "Scaled":
        limits, flat = torch.finfo(images.dtype), images.flatten(2)
        unit = (profile.levels / profile.levels.shape[2]).sum(2)
        unit = unit.maximum(2e-7 * (flat.amax(2) / 2 - flat.amin(2) / 2))  # For a clean channel.
        unit, origin = (
            unit.where(unit > 1e3 * limits.tiny, 1)[..., None],
            profile.brightness[..., :1],
        )
        moved = profile.in_units(1 / unit, -origin).map(lambda one: one.to(dtype))
        unit = per_image(unit)
        return cls((images / unit - per_image(origin) / unit).to(dtype), moved, unit)

    def stabiliser(self) -> Stabiliser:
        return Stabiliser.of(self.profile.brightness, self.profile.levels)


def level_at(brightness: Tensor, profile: Profile) -> Tensor:
    """The standard deviation of pixels of this brightness, before any clipping."""
    scaled = Scaled.of(brightness, profile, brightness.dtype)
    spill, black = per_image(scaled.profile.spill[..., 0]), per_image(scaled.profile.limits[..., 0])
    levels = (
        scaled.stabiliser()
        .level(scaled.images)
        .maximum(spill * (scaled.images < black + 3 * spill))
    )
    return levels * scaled.unit * per_image(profile.levels.amax(2) > 0)


def white_level(images: Tensor, profile: Profile) -> Tensor:
    """`(B, C, 1, 1, 1)`: the level of white noise that takes about the same filtering."""
    levels = level_at(per_image(sample(images)), profile).flatten(2)
    largest = levels.detach().amax(2, keepdim=True).clamp(min=torch.finfo(levels.dtype).tiny)
    typical = ((levels / largest).square().mean(2) + 1e-30).sqrt() * largest[..., 0]
    spectrum = profile.spectrum[:, :1] if images.shape[1] == 3 else profile.spectrum
    margin = fitted.CORRELATED_MARGIN ** colour_of(spectrum)
    return per_image(typical * spectrum.amax((2, 3)).sqrt() * margin * (levels.amax(2) > 0))
