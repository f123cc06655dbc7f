"""`∫ 1/level`, which gives noise a level of 1 at every brightness, and its unbiased inverse.

The variance is linear between knots, so each interval is a generalised Anscombe transform
(Murtagh, Starck and Bijaoui, 1995).
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.parts import in_parts
from ..ops._device import constant, is_plain_array
from ..ops._statistics import image_means, per_image

_SHIFT = 3 / 8  # Anscombe's, in counts.
_FAINTEST_COUNT = 0.04  # In levels. Under this size, counts are not what makes the noise.
_FEW_KNOTS = 32
_LEAST_VARIANCE = 1e-6  # Where the typical level is 1.


class Stabiliser(NamedTuple):
    """Each field is `(B, C, K)`, for the interval that starts at a knot."""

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
        # A chance rise in the curve must not be taken for a large photon gain.
        counts = torch.minimum(rising, rising[..., 1:].mean(2, keepdim=True))
        variance = variance.addcmul(counts, counts, value=_SHIFT)
        knots = brightness[..., :1] + _running_sum(gaps)
        levels, slopes = variance.sqrt(), variance.diff() / gaps
        heights = _running_sum(gaps / levels[..., 1:].lerp(levels[..., :-1], 0.5))
        return cls(knots, levels, torch.cat([slopes, slopes[..., -1:].relu()], 2), heights)

    def _intervals(self, values: Tensor, starts: Tensor) -> "Stabiliser":
        """The interval that each pixel lies in. Under the first knot the level is constant."""
        index = _count_below(starts.detach()[..., 1:], values.detach().flatten(2))
        fields = torch.stack(self).gather(3, index.expand(len(self), -1, -1, -1))
        found = Stabiliser(*fields.view(len(self), *values.shape))
        return found._replace(slopes=found.slopes * (values >= per_image(starts[..., 0])))

    def level(self, brightness: Tensor) -> Tensor:
        knots, levels, slopes, _ = self._intervals(brightness, self.knots)
        return (levels.square() + slopes * (brightness - knots)).clamp(min=_LEAST_VARIANCE).sqrt()

    def apply(self, images: Tensor) -> Tensor:
        knots, levels, slopes, heights = self._intervals(images, self.knots)
        rise = images - knots
        own = levels.square().addcmul(slopes, rise).clamp(min=_LEAST_VARIANCE).sqrt()
        return heights.addcdiv(rise, levels + own, value=2)

    def undo(self, estimate: Tensor) -> Tensor:
        knots, levels, slopes, heights = self._intervals(estimate, self.heights)
        rise = estimate - heights
        return knots.addcmul(rise, levels.addcmul(slopes, rise, value=0.25))

    def without_bias(self, estimate: Tensor, images: Tensor, observed: Tensor | None) -> Tensor:
        """The mean of `images`, given an `estimate` of the mean of their transform.

        Where the level falls with brightness, a tone curve came after the noise. There the plain
        inverse is the true brightness, and the noisy image's mean is not.
        """
        unbiased, counts, weights = in_parts(self._unbiased, estimate, uses=self).chunk(3, 1)
        # That is only as accurate as the curve, so any flux that is still missing is spread over
        # the pixels that hold photons, up to a quarter of a count each.
        weights = weights if observed is None else weights * observed
        missing, offered = (image_means(weights * one) for one in (images - unbiased, counts))
        return unbiased.addcmul(counts, (missing / (offered + 1e-4)).clamp(-0.25, 0.25))

    def _unbiased(self, estimate: Tensor) -> Tensor:
        """As channels: the exact unbiased inverse, a count's size, and whether counts matter."""
        knots, levels, slopes, heights = self._intervals(estimate, self.heights)
        rise = estimate - heights
        plain = knots + rise * (levels + slopes * rise / 4)
        # In closed form (Mäkitalo and Foi, 2011), less `plain`.
        counts = self._smooth_slopes(estimate).relu()
        inverse = (counts / (2 * levels + slopes * rise).clamp(min=1e-3)).clamp(max=1.5**-0.5)
        bias = counts * (0.25 + inverse * (0.306 + inverse * (0.765 * inverse - 1.375)))
        return torch.cat([plain + bias, counts, counts / (counts + _FAINTEST_COUNT * levels)], 1)

    def _smooth_slopes(self, estimate: Tensor) -> Tensor:
        """Without steps at the knots, which would draw contours."""
        between = (self.slopes[..., 1:] + self.slopes[..., :-1]) / 2
        at_knots = torch.cat([self.slopes[..., :1], between], 2)
        rates = torch.nn.functional.pad(at_knots.diff() / self.heights.diff(), (0, 1))
        # This reuses the look-up: `knots` now holds slopes, and `slopes` their rates of change.
        found = self._replace(knots=at_knots, slopes=rates)._intervals(estimate, self.heights)
        return found.knots + found.slopes * (estimate - found.heights)


def _count_below(knots: Tensor, values: Tensor) -> Tensor:
    """`searchsorted`. On the CPU its branches cost more than comparing with every one of a few."""
    if not (is_plain_array(knots) and is_plain_array(values) and knots.shape[2] <= _FEW_KNOTS):
        return torch.searchsorted(knots.contiguous(), values.contiguous())
    is_below = knots.numpy()[..., None] < values.numpy()[:, :, None]
    return torch.from_numpy(is_below.view(np.uint8).sum(2, np.uint8)).long()


def _running_sum(values: Tensor) -> Tensor:
    """From 0. Deterministic CUDA has refused `cumsum`."""
    return (values[:, :, None] * _before(values, values.shape[2])).sum(3)


_before = constant(lambda count: np.tri(count + 1, count, -1))
