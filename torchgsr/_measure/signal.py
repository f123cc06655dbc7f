"""Images with what is known about them, as they pass from stage to stage."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.plan import Inverse
from .._noise.model import NoiseModel
from .._noise.noise import Noise
from .._recording.place import Place
from ..ops._pyramid import fill_holes
from ..ops._statistics import Units
from .decisions import TileDecisions
from .facts import Facts, find_facts
from .motion import Motion


class Piece(NamedTuple):
    """What one plan is made for: an image, or one segment of a stack."""

    image: int
    planes: slice = slice(None)
    motion: Motion | None = None


@dataclass(frozen=True)
class Signal:
    """Its noise is white and given by `sigma`, or given by a `model`, or yet to be measured."""

    images: Tensor  # (B, C, D, H, W)
    dtype: torch.dtype  # That the work is done in.
    sigma: Tensor | None = None  # (B, C or 1, 1, 1, 1), or (B, C or 1, D, H, W) for a map.
    model: NoiseModel | None = None
    observed: Tensor | None = None  # (B, C or 1, D, H, W). The other pixels hold guesses.
    content: str = "image"  # Or "video" or "volume", whose planes show related scenes.
    has_alpha: tuple[bool, ...] = ()  # For each image, or empty for none.
    facts: tuple[Facts, ...] = ()  # For each image, or empty until they have been looked for.
    hot_pixels: bool = False  # Whether impulses are to be filled.
    decisions: TileDecisions | None = None
    is_complex: bool = False  # Whether the channels are real parts, and then imaginary ones.
    has_equal_noise: bool = False  # In both parts, once the phase has been taken out.
    is_unread: bool = False  # Whether nothing may wait for its values, under a kept plan.
    place: Place = field(default_factory=Place)
    # The rest is filled in on the way, for the schedule.
    noise: Noise | None = None  # The model, or what was measured, for each image.
    variance: Tensor | None = None  # Of white noise. It replaces `sigma` after normalisation.
    units: Units | None = None
    coarse_share: Tensor | float = 0.4  # Of the low frequencies, to take from a coarser scale.
    chroma_share: Tensor | float = 1.0  # The share of `variance` that whitened chromas have.
    motion: Motion | None = None

    def with_images(self, images: Tensor) -> "Signal":
        return replace(self, images=images)

    def with_facts(self) -> "Signal":
        """A given `sigma` needs none."""
        if self.facts or self.sigma is not None:
            return self
        has_alpha = self.has_alpha or [False] * len(self.images)
        colours = {alpha: self.images[:, : self.images.shape[1] - alpha] for alpha in {*has_alpha}}
        found = {alpha: find_facts(own, self.content) for alpha, own in colours.items()}
        return replace(self, facts=tuple(found[alpha][n] for n, alpha in enumerate(has_alpha)))

    def colour_mask(self) -> Tensor:
        """True for the observed pixels of all channels but alpha, in a shape that broadcasts."""
        is_colour = torch.ones_like(self.images[:, :, :1, :1, :1], dtype=torch.bool)
        for image, has_alpha in enumerate(self.has_alpha):
            is_colour[image, -1] = not has_alpha
        return is_colour if self.observed is None else is_colour & self.observed

    def filled(self) -> "Signal":
        """With smooth guesses in its holes, which may have held anything."""
        images, observed = self.images, self.observed
        return self if observed is None else self.with_images(fill_holes(images, observed))

    def take(self, pieces: Sequence[Piece]) -> "Signal":
        """These pieces, which must be of one depth, as a batch."""
        place = self.place.picked("image", [one.image for one in pieces])
        return replace(
            self,
            images=take(self.images, pieces),
            sigma=None if self.sigma is None else take(self.sigma, pieces),
            noise=self.noise and self.noise.map(lambda one: take(one, pieces)),
            observed=None if self.observed is None else take(self.observed, pieces),
            has_alpha=self.has_alpha and tuple(self.has_alpha[one.image] for one in pieces),
            facts=self.facts and tuple(self.facts[one.image] for one in pieces),
            motion=pieces[0].motion,
            place=place.picked("plane", range(self.images.shape[2])[pieces[0].planes]),
        )


Staged = tuple[Signal, Inverse]  # What a stage returns.


def take(batch: Tensor, pieces: Sequence[Piece]) -> Tensor:
    """These pieces of a tensor. It uses slices, since uploading an index would stall a GPU."""
    is_deep = batch.ndim == 5 and batch.shape[2] > 1
    runs: list[tuple[int, int, slice]] = []
    for image, planes, _ in pieces:
        if runs and runs[-1][1:] == (image, planes):
            runs[-1] = runs[-1][0], image + 1, planes
        else:
            runs.append((image, image + 1, planes))
    parts = [batch[a:b, :, planes] if is_deep else batch[a:b] for a, b, planes in runs]
    return torch.cat(parts) if len(parts) > 1 else parts[0]
