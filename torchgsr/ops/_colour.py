"""Channels to components and back, so that what the channels share is filtered once."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._device import exact_matmul, has_values


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT, a frequency in each row. For three channels: luma and two chromas."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    basis = torch.cos(index[:, None] * (index + 0.5) * (math.pi / size))
    return basis / basis.square().sum(1, keepdim=True).sqrt()


def mix_channels(matrix: Tensor, image: Tensor) -> Tensor:
    if len(image) == 1:
        return matrix * image
    return exact_matmul(matrix, image.flatten(1)).unflatten(1, image.shape[1:])


def is_grey(image: Tensor) -> bool:
    """Whether several channels are all the same. Then they share one noise, too."""
    return (
        len(image) > 1 and has_values(image) and all(other.equal(image[0]) for other in image[1:])
    )


def as_grey(image: Tensor) -> Tensor:
    """One of several equal channels, to the bit, with the gradient of their mean."""
    return image.detach()[:1] + (image - image.detach()).mean(0, keepdim=True)


class Components(NamedTuple):
    forward: Tensor
    inverse: Tensor

    @classmethod
    def plain(cls, image: Tensor) -> "Components":
        basis = dct_matrix(len(image), image)
        return cls(basis, basis.mT)

    @classmethod
    def whitening(cls, image: Tensor, variance: Tensor) -> "Components":
        """Components with equal, independent noise, of which the first is still along grey."""
        if len(variance) == 1:
            return cls.plain(image)
        levels = variance.mean((1, 2)) + torch.finfo(variance.dtype).tiny ** 0.5
        levels = (levels / levels.max()).clamp(min=1e-3).sqrt()  # A clean channel must not blow up.
        basis = torch.linalg.qr(dct_matrix(len(image), image).mT / levels[:, None]).Q
        return cls(basis.mT / levels, basis * levels[:, None])
