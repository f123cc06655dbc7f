"""Parts of a clip that are copied from frame to frame, noise and all.

Filtering along time takes such noise for the scene, so there the frames are filtered one by one.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from .._measure.analysis import Analysis
from .._measure.signal import Signal
from .._measure.triplets import triplets
from .._noise.model import NoiseModel
from .._recording.place import NOWHERE
from .._tiles.windows import cross_faded, windows
from ..ops._device import read
from ..ops._local import blur
from ..ops._statistics import copied_share

_LEAST_SHARE = 0.02  # Of the clip's detail, that must be copied for it to count as partly frozen.
_AS_NOISY = 0.6  # The frozen parts' least level, over the clip's. Text and logos have far less.


def is_partly_frozen(sample: Signal) -> bool:
    first, _, third = triplets(sample.images)
    return bool(read(copied_share(first[None], third[None]).mean()) > _LEAST_SHARE)


def frozen_pixels(frames: Tensor) -> Tensor:
    """`(1, 1, D, H, W)`: the grainy areas that are the same in three frames running."""
    same = (frames[:, :, 1:] == frames[:, :, :-1]).all(1, keepdim=True)
    middles = F.pad(same[:, :, 1:] & same[:, :, :-1], (0, 0, 0, 0, 2, 2))
    still = (middles[:, :, 2:] | middles[:, :, 1:-1] | middles[:, :, :-2]).float()
    varies = F.pad((frames[..., 1:] != frames[..., :-1]).any(1, keepdim=True), (0, 1)).float()
    # An opening, so that pixels which agree by chance do not count.
    return blur(((blur(still) == 1) & (blur(varies, 2) > 0.5)).float()) > 0


def has_frozen_noise(sample: Signal, model: NoiseModel) -> bool:
    """Whether the frozen parts, measured as an image, are about as noisy as `model` says."""
    frozen = frozen_pixels(sample.images)
    areas = read(frozen.sum((0, 1, 3, 4)))
    if not max(areas):
        return False
    frame = slice(most := areas.index(max(areas)), most + 1)
    image = replace(sample, images=sample.images[:, :, frame], observed=frozen[:, :, frame])
    image = replace(image, content="image").filled()
    own, assumed = (
        Analysis.of(replace(image, model=one), is_logged=False).white_levels()[0].mean()
        for one in (None, model)
    )
    return bool(read(own > _AS_NOISY * assumed))


def frame_by_frame_where_frozen(
    given: Signal, result: Tensor, denoise: Callable[[Signal], Tensor]
) -> Tensor:
    """For one clip whose `sigma` or `model` is known, and which has no holes."""

    def restore(planes: slice) -> Tensor:
        frames, sigma = given.images[:, :, planes], given.sigma
        if sigma is not None:
            sigma = sigma[:, :, planes] if sigma.shape[2] > 1 else sigma
            sigma = sigma.transpose(0, 2).expand(frames.shape[2], -1, -1, -1, -1)
        batch = replace(given, images=frames.transpose(0, 2), sigma=sigma, content="image")
        count = frames.shape[2]
        batch = replace(batch, has_alpha=given.has_alpha * count, facts=given.facts * count)
        alone = denoise(replace(batch, place=NOWHERE))
        return alone.transpose(0, 2).where(frozen_pixels(frames), result[:, :, planes])

    parts = windows(result.shape[2], result[0, :, 0].numel())
    return torch.cat(list(cross_faded(parts, restore)), 2)
