"""What the spectra of a picture's blocks say of the kernel.

A scene's spectrum is smooth, and a kernel's has valleys. So each block's spectrum is modelled as
`contrast · smooth shape · |K|² + noise`, and scored by Whittle's likelihood. That needs no edges,
and no sharp picture. But it cannot tell a kernel from its mirror image, nor see a mild blur.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from ..ops._device import constant, exact_matmul
from .grids import frequencies, gradient_gains, near_origin, power_of, transfer
from .least_squares import Quadratic
from .window import Window

_MOST_BLOCKS = 8  # Along each axis.
_GROUPS = 8
_DEGREE, _ANGLES = 3, 3  # Of the smooth shape: a polynomial in log radius, and waves in angle.
_LOWEST = 2.5  # Cycles a block. The window smears lower frequencies.
_TAILS = 4.0  # A peak of many times the model's power, as from a fence, counts as about this many.
_DAMPING = 10.0  # Of each step of the fit.
_LEAK = 1e-3  # No real blur takes a frequency below this share of its power.
_CLIPPED = 0.003  # A block counts half with this share of its pixels on the rim of a hole.


@constant
def _taper(side: int) -> np.ndarray:
    line = np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 1.5
    return np.outer(line, line) / (line**2).sum()


@constant
def _taper_overlap(side: int) -> np.ndarray:
    """The taper's autocorrelation, which multiplies that of whatever it tapers."""
    spectrum = np.fft.rfft2(_taper.__wrapped__(side), (2 * side,) * 2)  # type: ignore[attr-defined]
    lags = np.fft.fftfreq(side, 1 / side).astype(int)
    return np.fft.irfft2(abs(spectrum) ** 2)[lags[:, None], lags]


@constant
def _shapes(side: int) -> np.ndarray:
    """A row for each term of the logarithm of a scene's spectrum."""
    down, across = (one.ravel() for one in frequencies((side, side)))
    radius, angle = np.log(np.hypot(down, across) + 0.06) / 2, np.arctan2(down, across)
    waves = [wave(2 * n * angle) for n in range(1, _ANGLES + 1) for wave in (np.cos, np.sin)]
    linear = np.hypot(down, across) / math.pi
    radial = (radius**n for n in range(1, _DEGREE + 1))
    return np.stack([*radial, *waves, *(linear * wave for wave in waves[:2])])


@constant
def _noise_shapes(side: int) -> np.ndarray:
    """The same for noise, which cameras and JPEG leave weaker at high frequencies."""
    radius = np.hypot(*frequencies((side, side))).ravel() / math.pi
    return np.stack([np.ones_like(radius), radius - 1])


@constant
def _is_used(side: int) -> np.ndarray:
    radius = np.hypot(*frequencies((side, side))).ravel()
    return (radius > 2 * math.pi * _LOWEST / side).astype(float)


class Model(NamedTuple):
    """Powers at each frequency."""

    scene: Tensor  # (blocks, frequencies), before the blur.
    noise: Tensor


@dataclass(frozen=True)
class Spectra:
    power: Tensor  # (blocks, frequencies), of the gradients.
    counts: Tensor  # (blocks, 1): how much each counts.
    side: int

    @classmethod
    def of(cls, window: Window, side: int, most: int = _MOST_BLOCKS) -> "Spectra":
        pixels = window.pixels
        side = min(side, (min(pixels.shape) - 1) // 2 * 2)
        rows, cols = (_block_places(pixels, length - 1, side, most) for length in pixels.shape)

        def blocks(plane: Tensor) -> Tensor:
            return plane[rows[:, None, :, None], cols[None, :, None, :]].flatten(0, 1)

        slopes = blocks(pixels.diff(dim=0)), blocks(pixels.diff(dim=1))
        power = sum(power_of(rfft2(one * _taper(pixels, side))) for one in slopes)
        assert isinstance(power, Tensor)
        counts = power.new_ones(len(power))
        if (usable := window.usable) is not None:
            rims = blocks(usable.diff(dim=0)) | blocks(usable.diff(dim=1))
            counts = 1 / (1 + rims.to(power).mean((1, 2)) / _CLIPPED)
        return cls(power.flatten(1) + 1e-12, counts[:, None], side)

    def grouped(self) -> "Spectra":
        """With blocks of like contrast averaged, which is faster and says nearly as much."""
        groups = self.power.sum(1).argsort().tensor_split(min(_GROUPS, len(self.power)))
        counts = torch.stack([self.counts[group].sum(0) for group in groups])
        sums = torch.stack([(self.power[group] * self.counts[group]).sum(0) for group in groups])
        return replace(self, power=sums / counts, counts=counts)

    def passed(self, kernel: Tensor) -> Tensor:
        """`|K|²`, as the taper smears it."""
        grid = (self.side,) * 2
        correlation = irfft2(power_of(transfer(kernel, grid)), grid)
        smeared: Tensor = rfft2(correlation * _taper_overlap(kernel, self.side)).real.flatten()
        return smeared.clamp(min=0) + _LEAK * kernel.square().sum()

    def fitted(self, passed: Tensor, steps: int, model: Model | None = None) -> Model:
        """By Fisher's scoring, from `model` if there is one."""
        scene, noise = model or self._first_model(passed)
        for _ in range(steps):
            share, error = self._errors(scene * passed, noise)
            # Heavy tails flatten the likelihood by this factor.
            changes = self._changes(share, 1 - share, error * (1 + 2 / _TAILS))
            of_scene, of_noise = (one.clamp(-1, 1).exp() for one in changes)
            scene, noise = scene * of_scene, noise * of_noise
        return Model(scene, noise)

    def _changes(self, of_scene: Tensor, of_noise: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """To the logarithms of the scene and the noise, which have these shares in `error`."""
        used = _is_used(error, self.side)
        shapes, noise_shapes = _shapes(error, self.side), _noise_shapes(error, self.side)
        own = (of_scene * used)[:, None]
        rows = [own * shapes, (of_noise * used)[:, None] * noise_shapes, error[:, None], own]
        jacobian = torch.cat(rows, 1)
        products = exact_matmul(jacobian, jacobian.mT)
        # Each block's contrast is its own unknown, and is eliminated first.
        contrasts = products[:, -1, :-1] / (products[:, -1, -1:] + 1)
        reduced = products[:, :-1, :-1] - products[:, :-1, -1:] * contrasts[:, None]
        reduced = (self.counts[..., None] * reduced).sum(0)
        matrix = reduced[:-1, :-1] + (_DAMPING + 1e-4 * reduced.diagonal()[:-1].abs()).diag()
        terms = torch.linalg.solve_ex(matrix, reduced[:-1, -1]).result
        contrast = contrasts[:, -1:] - (contrasts[:, :-1] * terms).sum(1, keepdim=True)
        scene, noise = terms[:, None].split([len(shapes), len(noise_shapes)])
        return contrast + (scene * shapes).sum(0), (noise * noise_shapes).sum(0)

    def _first_model(self, passed: Tensor) -> Model:
        """White noise, and a scene that is fitted to the logarithm of what exceeds it."""
        white = gradient_gains(passed, (self.side,) * 2).flatten()
        noise = 0.8 * white * ((self.power / white * (white > 5)).sum(1) / (white > 5).sum()).min()
        excess = (self.power - noise).maximum(0.1 * noise) + 1e-20
        share = excess / (excess + noise)
        logs, _ = self._changes(share, torch.zeros_like(share), share * (excess / passed).log())
        return Model(logs.clamp(-40, 40).exp(), noise)

    def _errors(self, blurred: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The scene's share of the model, and by how much the data exceed the model."""
        inverse = (blurred + noise + 1e-20).reciprocal()
        ratio = self.power * inverse
        return blurred * inverse, (ratio - 1) * _TAILS / (ratio + _TAILS)

    def misfits(self, kernel: Tensor, steps: int = 5, model: Model | None = None) -> Tensor:
        """For each block, the negative log-likelihood in nats for each frequency."""
        passed = self.passed(kernel)
        scene, noise = self.fitted(passed, steps, model)
        variance = scene * passed + noise + 1e-20
        costs = variance.log() + (_TAILS + 1) * (self.power / variance / _TAILS).log1p()
        return (costs * _is_used(passed, self.side)).mean(1)

    def misfit(self, kernel: Tensor) -> Tensor:
        return (self.misfits(kernel) * self.counts[:, 0]).sum() / self.counts.sum()

    def cost(self, kernel: Tensor, model: Model | None) -> tuple[Quadratic, Model]:
        """The misfit near `kernel`, with Fisher's information as its curvature."""
        grid, radius, passed = (self.side,) * 2, len(kernel) // 2, self.passed(kernel)
        model = self.fitted(passed, 1 if model else 4, model)
        share, error = self._errors(model.scene * passed, model.noise)
        gain = share / passed * _is_used(passed, self.side)
        # Blocks overlap by half, so each pixel is in four.
        weights, shape = self.counts * (self.side**2 / 4), (self.side, -1)
        slope = irfft2((weights * gain * error).sum(0).view(shape), grid)
        slope = rfft2(slope * _taper_overlap(kernel, self.side)).real
        curvature = 2 * ((weights * gain.square()).sum(0) * passed).view(shape)
        pull = near_origin((curvature + slope) * transfer(kernel, grid), grid, radius)
        return Quadratic(near_origin(curvature, grid, 2 * radius), pull), model


@constant
def _block_places(length: int, side: int, most: int) -> np.ndarray:
    count = min(max(round(2 * length / side) - 1, 1 + (length > side)), most)
    return np.linspace(0, length - side, count).astype(int)[:, None] + np.arange(side)
