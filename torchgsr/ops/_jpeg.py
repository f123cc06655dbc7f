"""What a JPEG coder does to an image, as in ITU-T T.81 and JFIF: YCbCr, subsampling and blocks."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._colour import block_dct_on, mix_channels
from ._device import constant, exact_matmul
from ._pyramid import extend

SIDE, WHITE = 8, 255
Table = tuple[tuple[int, ...], ...]

_LUMA = np.array([0.299, 0.587, 0.114])
_YCBCR = np.stack([_LUMA, (np.eye(3)[2] - _LUMA) / 1.772, (np.eye(3)[0] - _LUMA) / 1.402])
_SHARPENINGS = 6  # Each leaves a third of the error, for libjpeg.
_UNCLIPPINGS = 6

_to_ycbcr, _from_ycbcr = constant(lambda: _YCBCR), constant(lambda: np.linalg.inv(_YCBCR))
_steps = constant(lambda table: np.array(table, float).ravel())


def to_ycbcr(images: Tensor) -> Tensor:
    """With chroma round 0. A grey image is its own luma."""
    return images if images.shape[1] == 1 else mix_channels(_to_ycbcr(images), images)


def from_ycbcr(images: Tensor) -> Tensor:
    return images if images.shape[1] == 1 else mix_channels(_from_ycbcr(images), images)


class Plane(NamedTuple):
    """How luma or one chroma was coded. Its methods take `(B, 1, 1, H, W)`."""

    steps: Table  # 8×8: the quantisation step of each frequency.
    factors: tuple[int, int] = 1, 1  # Pixels for each stored sample, down and across.
    overhang: tuple[int, int] = 0, 0  # Pixels by which the first block starts before the image.
    # The decoder's doubling and then `reduced` make a blur of (s, 1 - 2s, s). This is s: 1/8 for
    # libjpeg's triangle, and 0 where samples are repeated.
    softness: float = 1 / 8

    def steps_on(self, like: Tensor) -> Tensor:
        return _steps(like, self.steps)

    def reduced(self, plane: Tensor) -> Tensor:
        """Padded to whole blocks and subsampled, as the coder does it."""
        for dim, factor, before in zip((-2, -1), self.factors, self.overhang, strict=True):
            after = -(before + plane.shape[dim]) % (SIDE * factor)
            plane = extend(plane, dim, before, after).unflatten(dim, (-1, factor)).mean(dim)
        return plane

    def stored(self, decoded: Tensor) -> Tensor:
        """The samples that a decoder enlarged to this."""
        samples = self.reduced(decoded)
        for dim in (dim for dim, factor in zip((-2, -1), self.factors, strict=True) if factor == 2):
            blurred, length = samples, samples.shape[dim]
            for _ in range(_SHARPENINGS):
                wider = extend(samples, dim, 1, 1)
                before, after = wider.narrow(dim, 0, length), wider.narrow(dim, 2, length)
                samples = (blurred - self.softness * (before + after)) / (1 - 2 * self.softness)
        return samples

    def enlarged(self, samples: Tensor, like: Tensor) -> Tensor:
        """To the size of `like`, by linear interpolation."""
        for dim, factor, before in zip((-2, -1), self.factors, self.overhang, strict=True):
            if factor > 1:
                length, wider = samples.shape[dim], extend(samples, dim, 1, 1)
                shifts = [(n + 0.5) / factor - 0.5 for n in range(factor)]
                sides = wider.narrow(dim, 0, length), wider.narrow(dim, 2, length)
                phases = [samples.lerp(sides[shift > 0], abs(shift)) for shift in shifts]
                samples = torch.stack(phases, dim).flatten(dim - 1, dim)
            samples = samples.narrow(dim, before, like.shape[dim])
        return samples

    @staticmethod
    def transform(samples: Tensor) -> Tensor:
        """`(B, 1, 1, rows, cols, 64)`: the DCT of each block."""
        blocks = samples.unfold(3, SIDE, SIDE).unfold(4, SIDE, SIDE).flatten(5)
        return exact_matmul(blocks, block_dct_on(samples, SIDE).mT)

    @staticmethod
    def undo(coefficients: Tensor) -> Tensor:
        blocks = exact_matmul(coefficients, block_dct_on(coefficients, SIDE))
        return blocks.unflatten(5, (SIDE, SIDE)).transpose(4, 5).flatten(5).flatten(3, 4)


class Coding(NamedTuple):
    planes: tuple[Plane, ...]  # Luma, and then for colour the two chromas.

    def unclipped(self, decoded: Tensor) -> Tensor:
        """What the decoder had before it cut the ringing off at black and white.

        It alternates between the nearest multiples of the steps and the pixels that were not cut.
        """
        known = image = decoded.detach()
        for _ in range(_UNCLIPPINGS):
            guess = self._quantised(image)
            image = guess.maximum(known).where(known > WHITE - 0.5, known)
            image = guess.minimum(known).where(known < 0.5, image)
        return decoded + (image - known)

    def misses(self, decoded: Tensor) -> list[Tensor]:
        """For each plane, `(B, 1, 1, rows, cols)`: each block's distance from the nearest JPEG.

        It is a root mean square, in grey levels.
        """
        nearest = self._quantised(self.unclipped(decoded)).clamp(0, WHITE)
        planes = zip(self.planes, to_ycbcr(nearest - decoded).split(1, 1), strict=True)
        return [
            plane.transform(plane.reduced(own)).square().mean(5).sqrt() for plane, own in planes
        ]

    def _quantised(self, image: Tensor) -> Tensor:
        corrections = []
        for plane, own in zip(self.planes, to_ycbcr(image - 128).split(1, 1), strict=True):
            values, steps = plane.transform(plane.stored(own)), plane.steps_on(own)
            change = (values / steps).round() * steps - values
            corrections.append(plane.enlarged(plane.undo(change), own))
        return image + from_ycbcr(torch.cat(corrections, 1))
