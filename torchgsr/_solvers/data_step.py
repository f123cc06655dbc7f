"""The measurements' side of restoration: least squares with an operator, for a batch."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import has_values, read

Linear = Callable[[Tensor], Tensor]

_CG_STEPS = 20  # Each solve starts from the last one's answer, so they add up over the passes.
_CG_TOLERANCE = 1e-2  # Of the first residual.
_START_STEPS = 60


def _channel_sums(x: Tensor) -> Tensor:
    """Rows first: torch splits one long sum by the thread count, which changes its rounding."""
    return x.sum(4, keepdim=True).sum((2, 3), keepdim=True)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return _channel_sums(a * b).sum(1, keepdim=True)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, or 0 for an image that has nothing left to solve."""
    solvable = bottom > torch.finfo(bottom.dtype).tiny ** 0.5
    return solvable * top / bottom.where(solvable, 1)


def conjugate_gradients(
    matrix: Linear, target: Tensor, x: Tensor, steps: int, tolerance: float
) -> Tensor:
    """Improve `x` towards `matrix(x) = target`, for each image of the batch on its own."""
    direction = residual = target - matrix(x)
    error = _dot(residual, residual)
    # Iterating on rounding errors would only amplify them.
    enough = tolerance**2 * error + torch.finfo(x.dtype).eps ** 2 * _dot(target, target)
    for _ in range(steps):
        active = error > enough
        if has_values(x) and x.is_cpu and not active.any():  # Elsewhere asking would stall.
            break
        image = matrix(direction)
        length = active * _ratio(error, _dot(direction, image))
        x, residual = x + length * direction, residual - length * image
        previous, error = error, _dot(residual, residual)
        direction = residual + active * _ratio(error, previous) * direction
    return x


def _roughness(x: Tensor) -> Tensor:
    """`DᵀD·x` for the differences `D` between neighbours."""
    total = torch.zeros_like(x)
    for dim in (dim for dim in (-3, -2, -1) if x.shape[dim] > 1):
        total = total - F.pad(x.diff(dim=dim), (0, 0) * (-1 - dim) + (1, 1)).diff(dim=dim)
    return total


def probe(like: Tensor) -> Tensor:
    """A fixed pattern from 0 to 1 that has every frequency, made on the device."""
    index = torch.arange(like[0].numel(), device=like.device) % 65521
    scrambled = (index * index % 65521 * index % 65521).to(like.dtype) / 65521
    return scrambled.view_as(like[0]).expand_as(like).contiguous()


def squared_norm(normal: Linear, like: Tensor) -> Tensor:
    """`‖H‖²` for each image, by power iteration on `normal = HᵀH`."""
    x = probe(like)
    for _ in range(8):
        x = normal(x * _ratio(x.new_ones(()), _dot(x, x).sqrt()))
    return _dot(x, x).sqrt()


@dataclass(frozen=True)
class DataTerm:
    """`‖Hx - y‖²`, for images `(B, C, D, H, W)`."""

    normal: Linear  # HᵀH
    projection: Tensor  # Hᵀy
    # `nearest` as a function of x and the weight, for operators that have a formula for it.
    closed_form: Callable[[Tensor, Tensor], Tensor] | None = None

    def smooth_solution(self, gain: Tensor, smoothness: Tensor | float) -> Tensor:
        """The image that minimises `‖Hx - y‖²/gain + smoothness·‖Dx‖²`."""
        response = self.normal(torch.ones_like(self.projection))
        grey = _ratio(_channel_sums(self.projection), _channel_sums(response))
        detail = conjugate_gradients(
            lambda x: self.normal(x) / gain + smoothness * _roughness(x),
            (self.projection - self.normal(grey.expand_as(response).contiguous())) / gain,
            torch.zeros_like(response),
            _START_STEPS,
            _CG_TOLERANCE**2,
        )
        return grey + detail

    def noise_gain(self, weight: Tensor) -> Tensor:
        """The variance that `nearest` passes on from unit noise in `y`, by Hutchinson's trace."""
        noise = probe(self.projection) - 0.5
        solved = conjugate_gradients(
            lambda x: self.normal(x) + weight * x,
            self.normal(noise),
            torch.zeros_like(noise),
            _START_STEPS,
            _CG_TOLERANCE**2,
        )
        return _ratio(_dot(solved, noise - solved), weight * _dot(noise, noise))

    def closed_form_is_right(self) -> bool:
        """Try it on a probe. Some of deepinv's forget what their operator does not see."""
        x = probe(self.projection)
        weight = squared_norm(self.normal, x).detach()
        try:
            with torch.no_grad():
                z = self.nearest(x, weight, x)
                target = self.projection + weight * x
                error = self.normal(z) + weight * z - target
        except (RuntimeError, ValueError, TypeError):
            return False
        return all(read((_dot(error, error) <= 1e-6 * _dot(target, target)).flatten(), 1))

    def nearest(self, x: Tensor, weight: Tensor, guess: Tensor) -> Tensor:
        """The `z` that minimises `‖Hz - y‖² + weight·‖z - x‖²`. `guess` is a nearby answer."""
        if self.closed_form is not None:
            return self.closed_form(x, weight)
        return conjugate_gradients(
            lambda z: self.normal(z) + weight * z,
            self.projection + weight * x,
            guess,
            _CG_STEPS,
            _CG_TOLERANCE,
        )
