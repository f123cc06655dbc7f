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
from .constants import Parameters
from .crop import Crop
from .grids import gradients, gradients_adjoint, laplacian_spectrum, near_origin, power_of, transfer
from .least_squares import Quadratic

_SPLITTINGS = 4
_TYPICAL_POWER = 0.05  # Of a sharp scene's gradients, over its variance.


@dataclass
class Edges:
    """The picture lies on a periodic canvas. The rest of it, and any hole, follows the estimate."""

    crop: Crop
    canvas: Tensor
    texture: Tensor  # The power of the scene's gradients, over the typical one.

    @classmethod
    def of(cls, crop: Crop, kernel: Tensor) -> "Edges":
        canvas = _wrapped_round(crop.scene, len(kernel) + 1)
        size, (height, width) = canvas.shape, crop.pixels.shape
        blur, laplacian = transfer(kernel, size), laplacian_spectrum(canvas, tuple(size))
        # A rough Wiener filter is enough to measure the texture.
        wiener = blur.conj() / (power_of(blur) + (0.01 + 4 * crop.sigma**2) * laplacian)
        differences = gradients(irfft2(rfft2(canvas) * wiener, size))[:, : height - 1, : width - 1]
        return cls(crop, canvas, differences.square().mean() / _TYPICAL_POWER + 1e-12)

    def cost(self, kernel: Tensor, constants: Parameters) -> Quadratic:
        """That of blurring a new cartoon into the picture. The canvas is updated on the way."""
        size, radius = self.canvas.shape, len(kernel) // 2
        blur, laplacian = transfer(kernel, size), laplacian_spectrum(self.canvas, tuple(size))
        penalty = self.texture**constants.adaptation * constants.edge_penalty
        penalty = penalty + constants.noise_penalty * self.crop.sigma**2
        scene = self._cartoon(blur, penalty, constants)
        self._fill(irfft2(blur * scene, size))
        strong = _strong_gradients(irfft2(scene, size), constants.selection * penalty)
        edges, picture = strong / laplacian, rfft2(self.canvas)
        edges *= torch.exp(-(constants.softness**2) / 2 * laplacian)
        # What the cartoon leaves out is texture, which was blurred too. These weights whiten it.
        weights = laplacian / (
            power_of(blur) + constants.whitening + constants.noise_whitening * laplacian
        )
        weights[0, 0] = 0
        weights /= (weights * power_of(picture - blur * edges)).mean() / size.numel() + 1e-20
        hessian = power_of(edges) * weights
        hessian += constants.tikhonov * hessian.mean()
        rhs = edges.conj() * picture * weights
        return Quadratic(near_origin(hessian, size, 2 * radius), near_origin(rhs, size, radius))

    def _cartoon(self, blur: Tensor, penalty: Tensor, constants: Parameters) -> Tensor:
        """Its spectrum, by half-quadratic splitting."""
        size, response, spectrum = self.canvas.shape, power_of(blur), rfft2(self.canvas)
        laplacian, data = laplacian_spectrum(response, tuple(size)), blur.conj() * spectrum
        for step in range(_SPLITTINGS):
            threshold = constants.first_threshold / constants.threshold_fall**step
            coupling = penalty / threshold
            strong = _strong_gradients(irfft2(spectrum, size) if step else self.canvas, threshold)
            spectrum = (data + coupling * strong) * (response + coupling * laplacian).reciprocal()
        return spectrum  # type: ignore[no-any-return]

    def _fill(self, blurred: Tensor) -> None:
        scene, usable = self.crop.scene, self.crop.usable
        inside = blurred[: scene.shape[0], : scene.shape[1]]
        inside.copy_(scene if usable is None else scene.where(usable, inside))
        self.canvas = blurred


def _strong_gradients(scene: Tensor, threshold: Tensor | float) -> Tensor:
    """The spectrum of `gradients_adjoint` of those whose square is over the threshold."""
    differences = gradients(scene)
    differences *= differences[0].square().addcmul_(differences[1], differences[1]) > threshold
    return rfft2(gradients_adjoint(differences))  # type: ignore[no-any-return]


def _wrapped_round(pixels: Tensor, margin: int) -> Tensor:
    """With a margin that fades from each edge to the opposite one."""
    for dim in (0, 1):
        count = fast_length(pixels.shape[dim] + margin) - pixels.shape[dim]
        steps = torch.arange(1, count + 1, dtype=pixels.dtype, device=pixels.device)
        fade = ((1 - (math.pi * steps / (count + 1)).cos()) / 2).unsqueeze(1 - dim)
        last, first = pixels.narrow(dim, -1, 1), pixels.narrow(dim, 0, 1)
        pixels = torch.cat([pixels, last + (first - last) * fade], dim)
    return pixels
