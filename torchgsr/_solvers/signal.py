"""Images with what is known about them, as they pass from stage to stage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._noise.noise import Noise
from ..ops._statistics import Units
from .atlas import Atlas
from .motion import Motion


class Piece(NamedTuple):
    """What one plan is made for: an image, or one shot of a stack."""

    image: int
    planes: slice = slice(None)
    motion: Motion | None = None


class Settled(NamedTuple):
    """What was decided for the whole of which a signal is one part, so that no seam shows."""

    heaviness: float
    are_related: bool | None = None  # Whether all planes go together, or none. `None` looks.
    origin: tuple[int, ...] = 0, 0, 0  # Where the part lies, so that its grids are the whole's.


@dataclass(frozen=True)
class Signal:
    """Its noise is either white, and given by `sigma`, or of any kind, and given by `noise`."""

    images: Tensor  # (B, C, D, H, W)
    dtype: torch.dtype  # That the work is done in.
    sigma: Tensor | None = None  # (B, C or 1, 1, 1, 1), or (B, C or 1, D, H, W) for a map.
    noise: Noise | None = None
    observed: Tensor | None = None  # (B, C or 1, D, H, W). The other pixels hold guesses.
    content: str = "image"  # Or "video" or "volume", whose planes show related scenes.
    settled: Settled | None = None
    # The rest is filled in on the way, for the schedule.
    variance: Tensor | None = None  # Of white noise. It replaces `sigma` once squares are safe.
    units: Units | None = None
    heaviness: Tensor | None = None  # (B,): the noise over the contrast.
    coarse_share: Tensor | float = 0.4  # Of the low frequencies, to take from a coarser scale.
    motion: Motion | None = None
    doubt: Tensor | None = None  # A map of the squared error that the guesses may have.
    atlas: Atlas | None = None

    def with_images(self, images: Tensor) -> "Signal":
        return replace(self, images=images)

    def take(self, pieces: Sequence[Piece]) -> "Signal":
        """These pieces, which must be of one depth, as a batch."""
        return replace(
            self,
            images=take(self.images, pieces),
            sigma=None if self.sigma is None else take(self.sigma, pieces),
            noise=self.noise and self.noise.map(lambda one: take(one, pieces)),
            observed=None if self.observed is None else take(self.observed, pieces),
            motion=pieces[0].motion,
        )


def take(batch: Tensor, pieces: Sequence[Piece]) -> Tensor:
    """It uses slices, since uploading an index would stall a GPU."""
    is_deep = batch.ndim == 5 and batch.shape[2] > 1
    runs: list[tuple[int, int, slice]] = []
    for image, planes, _ in pieces:
        if runs and runs[-1][1:] == (image, planes):
            runs[-1] = runs[-1][0], image + 1, planes
        else:
            runs.append((image, image + 1, planes))
    parts = [batch[a:b, :, planes] if is_deep else batch[a:b] for a, b, planes in runs]
    return torch.cat(parts) if len(parts) > 1 else parts[0]
