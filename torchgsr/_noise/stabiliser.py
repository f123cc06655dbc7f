"""`∫ 1/level`, which gives noise a level of 1 at every brightness, and its unbiased inverse.

The variance is linear between knots, so each piece is a generalised Anscombe transform.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._statistics import image_means, per_image

_SHIFT = 3 / 8  # Anscombe's, in counts.
_LEAST_VARIANCE = 1e-6  # Where the typical level is 1.
_OUTSIDE = 0.5  # Under the first knot the variance falls on, to this share of itself.


class Stabiliser(NamedTuple):
    """Each field is `(B, C, K)`, for the piece that starts at a knot."""

    knots: Tensor
    levels: Tensor
    slopes: Tensor  # Of the variance. It is the size of one count, where the noise is photons'.
    heights: Tensor  # The transform's values.

    @classmethod
    def of(cls, brightness: Tensor, levels: Tensor) -> "Stabiliser":
        """For images in units of their typical level."""
        variance = levels.square() + _LEAST_VARIANCE
        gaps = brightness.diff().clamp(min=1e-3)
        slopes = variance.diff() / gaps
        rising = torch.cat([slopes[..., :1], slopes], 2).relu()
        # Noise in the curve must not pass for counts larger than its own variance allows.
        variance = (
            variance
            + _SHIFT * torch.minimum(rising, rising[..., 1:].mean(2, keepdim=True)).square()
        )
        below = (1 - _OUTSIDE) * variance[..., :1] / rising[..., :1].clamp(min=1e-2)
        lowest = variance[..., :1] - below * rising[..., :1]
        gaps = torch.cat([below, gaps], 2)
        knots = brightness[..., :1] - below + _running_sum(gaps)
        variance = torch.cat([lowest, variance], 2)
        levels, slopes = variance.sqrt(), variance.diff() / gaps
        heights = _running_sum(2 * gaps / (levels[..., 1:] + levels[..., :-1]))
        heights = heights - heights[..., 1:2]
        return cls(knots, levels, torch.cat([slopes, slopes[..., -1:].relu()], 2), heights)

    def _pieces(self, values: Tensor, starts: Tensor) -> "Stabiliser":
        """The piece that each pixel lies in. Under the first knot the level is constant."""
        flat = values.detach().flatten(2).contiguous()
        index = torch.searchsorted(starts.detach()[..., 1:].contiguous(), flat)
        found = Stabiliser(*(one.gather(2, index).view(values.shape) for one in self))
        return found._replace(slopes=found.slopes * (values >= per_image(starts[..., 0])))

    def level(self, brightness: Tensor) -> Tensor:
        knots, levels, slopes, _ = self._pieces(brightness, self.knots)
        return (levels.square() + slopes * (brightness - knots)).clamp(min=_LEAST_VARIANCE).sqrt()

    def apply(self, images: Tensor) -> Tensor:
        knots, levels, slopes, heights = self._pieces(images, self.knots)
        rise = images - knots
        own = (levels.square() + slopes * rise).clamp(min=_LEAST_VARIANCE).sqrt()
        return heights + 2 * rise / (levels + own)

    def undo(self, estimate: Tensor, images: Tensor, observed: Tensor | None) -> Tensor:
        """The mean of `images`, given an `estimate` of the mean of their transform.

        Where the level falls with brightness, a tone curve came after the noise. There the plain
        inverse is the true brightness, and the noisy image's mean is not.
        """
        knots, levels, slopes, heights = self._pieces(estimate, self.heights)
        rise = estimate - heights
        plain = knots + rise * (levels + slopes * rise / 4)
        # Mäkitalo and Foi's closed form of the exact unbiased inverse, less the plain one.
        counts = self._smooth_slopes(estimate).relu()
        inverse = (counts / (2 * levels + slopes * rise).clamp(min=1e-3)).clamp(max=1.5**-0.5)
        bias = counts * (0.25 + inverse * (0.306 + inverse * (0.765 * inverse - 1.375)))
        # Its size is only as right as the curve, so the flux settles that.
        kept = 1 if observed is None else observed
        weights = kept * bias / (bias + 0.01 * levels)
        missing, offered = (image_means(weights * one) for one in (images - plain, bias))
        result = plain + bias * ((missing + 1e-4) / (offered + 1e-4)).clamp(0, 2)
        # The darkest pixels have no bias to scale. Under about three counts, that shows.
        is_dim = (4 * image_means((counts / levels).clamp(max=1)) - 2).clamp(0, 1)
        missing, offered = (image_means(kept * one) for one in (images - result, levels))
        return result + is_dim * levels * missing / (offered + 1e-4)

    def _smooth_slopes(self, estimate: Tensor) -> Tensor:
        """Without steps at the knots, which would draw contours."""
        at_knots = torch.cat(
            [self.slopes[..., :1], (self.slopes[..., 1:] + self.slopes[..., :-1]) / 2], 2
        )
        rates = torch.nn.functional.pad(at_knots.diff() / self.heights.diff(), (0, 1))
        found = self._replace(knots=at_knots, slopes=rates)._pieces(estimate, self.heights)
        return found.knots + found.slopes * (estimate - found.heights)


def _running_sum(values: Tensor) -> Tensor:
    """From 0. Deterministic CUDA has refused `cumsum`."""
    count = values.shape[2]
    return (values[:, :, None] * values.new_ones(count + 1, count).tril(-1)).sum(3)
