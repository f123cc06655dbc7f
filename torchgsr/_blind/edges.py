"""What a picture's edges say of the kernel.

Under a penalty on the number of its gradients, the scene becomes a cartoon with sharp edges (Xu,
Zheng and Jia, 2013). The kernel must then blur that cartoon into the picture.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..ops._convolution import fast_length
from .constants import Round
from .grids import gradient_gains, gradients, gradients_adjoint, near_origin, power_of, transfer
from .least_squares import Quadratic
from .window import Window

_SPLITTINGS = 4
_TYPICAL_POWER = 0.05  # Of a sharp scene's gradients, over its variance.


@dataclass
class Edges:
    """The picture lies on a periodic canvas. The rest of it, and any hole, follows the estimate."""

    window: Window
    canvas: Tensor
    power: Tensor  # Of the scene's gradients, over the typical one.

    @classmethod
    def of(cls, window: Window, kernel: Tensor) -> "Edges":
        canvas = _wrapped_round(window.scene, len(kernel) + 1)
        size, (height, width) = canvas.shape, window.pixels.shape
        blur, gains = transfer(kernel, size), gradient_gains(canvas, tuple(size))
        wiener = blur.conj() / (power_of(blur) + (0.01 + 4 * window.sigma**2) * gains)
        slopes = gradients(irfft2(rfft2(canvas) * wiener, size))[:, : height - 1, : width - 1]
        return cls(window, canvas, slopes.square().mean() / _TYPICAL_POWER + 1e-12)

    def cost(self, kernel: Tensor, constants: Round) -> Quadratic:
        """This also updates the canvas."""
        size, radius = self.canvas.shape, len(kernel) // 2
        blur, gains = transfer(kernel, size), gradient_gains(self.canvas, tuple(size))
        penalty = self.power**constants.adaptation * constants.edge_penalty
        penalty = penalty + constants.noise_penalty * self.window.sigma**2
        scene = self._cartoon(blur, penalty, constants)
        self._fill(irfft2(blur * scene, size))
        strong = _strong_gradients(irfft2(scene, size), constants.selection * penalty)
        edges, picture = strong / gains, rfft2(self.canvas)
        edges *= torch.exp(-(constants.softness**2) / 2 * gains)
        # What the cartoon leaves out is texture, which was blurred too. These weights whiten it.
        weights = gains / (power_of(blur) + constants.whitening + constants.noise_whitening * gains)
        weights[0, 0] = 0
        weights /= (weights * power_of(picture - blur * edges)).mean() / size.numel() + 1e-20
        curvature = power_of(edges) * weights
        curvature += constants.ridge * curvature.mean()
        pull = edges.conj() * picture * weights
        return Quadratic(near_origin(curvature, size, 2 * radius), near_origin(pull, size, radius))

    def _cartoon(self, blur: Tensor, penalty: Tensor, constants: Round) -> Tensor:
        """Its spectrum, by half-quadratic splitting."""
        size, passed = self.canvas.shape, power_of(blur)
        gains, data = gradient_gains(passed, tuple(size)), blur.conj() * rfft2(self.canvas)
        for step in range(_SPLITTINGS):
            scene = irfft2(spectrum, size) if step else self.canvas  # noqa: F821
            threshold = constants.first_threshold / constants.threshold_fall**step
            coupling = penalty / threshold
            strong = _strong_gradients(scene, threshold)
            spectrum: Tensor = (data + coupling * strong) * (passed + coupling * gains).reciprocal()
        return spectrum

    def _fill(self, blurred: Tensor) -> None:
        height, width = self.window.pixels.shape
        blurred[:height, :width] = self.window.completed(blurred[:height, :width])
        self.canvas = blurred


def _strong_gradients(scene: Tensor, threshold: Tensor | float) -> Tensor:
    """The spectrum of `gradients_adjoint` of those whose square is over the threshold."""
    slopes = gradients(scene)
    slopes *= slopes[0].square().addcmul_(slopes[1], slopes[1]) > threshold
    return rfft2(gradients_adjoint(slopes))  # type: ignore[no-any-return]


def _wrapped_round(pixels: Tensor, margin: int) -> Tensor:
    """With a margin that fades from each edge to the opposite one."""
    for dim in (0, 1):
        count = fast_length(pixels.shape[dim] + margin) - pixels.shape[dim]
        steps = torch.arange(1, count + 1, dtype=pixels.dtype, device=pixels.device)
        fade = ((1 - (math.pi * steps / (count + 1)).cos()) / 2).unsqueeze(1 - dim)
        last, first = pixels.narrow(dim, -1, 1), pixels.narrow(dim, 0, 1)
        pixels = torch.cat([pixels, last + (first - last) * fade], dim)
    return pixels
