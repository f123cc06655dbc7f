"""Photon counts under an operator with no negative weights: `f(x) = Σ Hx - y·log Hx`.

The prior works on `w = 2√x`, where the noise is about the same at every brightness. Each round of
the data step is one of expectation-maximisation (Richardson, 1972; Lucy, 1974), whose bound on `f`
makes the step a quadratic equation in each pixel's `w`.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._presets.tuned import Annealing
from ...ops._statistics import image_means, root
from .least_squares import falling_continuation
from .protocol import Continuation, DataTerm, Linear

_ROUNDS, _MOMENTUM = 8, 0.8
_START_ROUNDS = 6
_DARK = 1e-4  # Counts. An estimate of exactly 0 could never rise again.


@dataclass(frozen=True)
class PhotonCounts(DataTerm):
    operator: Linear
    counts: Tensor  # (B, M)
    initial: Tensor | None  # In counts.
    # The image is `black + gain·counts`, and no darker than `least`.
    gain: Tensor
    black: Tensor
    least: Tensor

    @cached_property
    def _sensitivity(self) -> Tensor:
        """The sensitivity image, Hᵀ·1."""
        return self.operator.adjoint(torch.ones_like(self.counts)).clamp(min=1e-6)

    def continuation(self, annealing: Annealing) -> Continuation:
        sensitivity = self._sensitivity
        flat = image_means(self.operator.adjoint(self.counts)) / image_means(sensitivity)
        x = (flat.expand_as(sensitivity) if self.initial is None else self.initial).clamp(min=_DARK)
        for _ in range(_START_ROUNDS):
            x = x * (self._back_projected(x) + 1e-3) / (sensitivity + 1e-3)
        typical = image_means(sensitivity).detach()
        continuation = falling_continuation(2 * (x + _DARK).sqrt(), 1 / typical, annealing, None)
        return continuation._replace(weights=[typical * weight for weight in continuation.weights])

    def step(self, v: Tensor, weight: Tensor, last: Tensor) -> Tensor:
        """Each round solves `(sensitivity/2 + weight)·w² - weight·v·w - 2·expected = 0`."""
        square, linear = self._sensitivity / 2 + weight, weight * v
        w = previous = last
        for _ in range(_ROUNDS):
            ahead = (w + _MOMENTUM * (w - previous)).maximum(w / 2)
            x = ahead.square() / 4 + _DARK
            expected = x * self._back_projected(x)
            radical = (linear.square() + 8 * square * expected + _DARK * square.square()).sqrt()
            previous, w = w, (linear + radical) / (2 * square)
        return w

    def image(self, x: Tensor, weight: Tensor) -> Tensor:
        return self.from_variable(x).maximum(self.least)

    def from_variable(self, x: Tensor) -> Tensor:
        return self.black + self.gain * x.relu().square() / 4

    def to_variable(self, image: Tensor) -> Tensor:
        return 2 * root((image - self.black) / self.gain)

    def _back_projected(self, x: Tensor) -> Tensor:
        """`Hᵀ(y / Hx)`. An FFT's rounding can make either factor a little negative."""
        predicted = self.operator.forward(x)
        least = 1e-6 * predicted.detach().amax(1, keepdim=True) + 1e-12
        return self.operator.adjoint(self.counts / predicted.maximum(least)).relu()
