"""The channels that noise is independent in, which are not always those that an image has."""

from typing import Literal

import torch
from torch import Tensor

from ..ops._colour import are_grey, as_grey
from ..ops._device import read
from .estimator import estimate_profile
from .mosaic import are_mosaics, as_raw, join_sites, may_be_mosaics, split_sites
from .profile import Profile

View = Literal["plain", "grey", "mosaic"]


def find_views(images: Tensor, mosaics: bool = True) -> list[View]:
    if images.shape[1] > 1:
        return ["grey" if found else "plain" for found in read(are_grey(images))]
    if mosaics and may_be_mosaics(images):
        return ["mosaic" if found else "plain" for found in read(are_mosaics(images))]
    return ["plain"] * len(images)


def into_view(view: View, images: Tensor) -> Tensor:
    if view == "grey":
        return as_grey(images) if images.is_floating_point() else images.all(1, keepdim=True)
    return split_sites(images) if view == "mosaic" else images


def estimate_in_view(
    view: View, images: Tensor, dtype: torch.dtype, observed: Tensor | None
) -> Profile:
    """For images that are in the view already. A mosaic's sites are measured as the one sensor."""
    if view != "mosaic":
        return estimate_profile(images, dtype, observed)
    planes, mask = (
        one if one is None else one.flatten(1, 2)[:, None] for one in (images, observed)
    )
    assert planes is not None
    profile = as_raw(estimate_profile(planes, dtype, mask))
    return profile.map(lambda one: one.expand(-1, 4, *one.shape[2:]))


def out_of_view(view: View, seen: Tensor, like: Tensor) -> Tensor:
    return join_sites(seen, like) if view == "mosaic" else seen.expand_as(like)
