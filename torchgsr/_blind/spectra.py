"""What the spectra of a picture's blocks say of the kernel.

A scene's spectrum is smooth, and a kernel's has near-zeros. So each block's spectrum is modelled as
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
from .crop import Crop
from .grids import frequencies, laplacian_spectrum, near_origin, power_of, transfer
from .least_squares import Quadratic

_MOST_BLOCKS = 8  # Along each axis.
_GROUPS = 8
_DEGREE, _ANGLES = 3, 3  # Of the smooth shape: a polynomial in log radius, and waves in angle.
_LOWEST = 2.5  # Cycles a block. The taper smears lower frequencies.
_HIGHEST = 0.65 * math.pi  # Radians a pixel. JPEG and resizing spoil higher ones.
# A fence gives peaks of many times the model's power. So the likelihood has heavy tails, with this
# many degrees of freedom, and a kernel gains nothing by fitting a peak beyond the highest.
_DEGREES_OF_FREEDOM, _HIGHEST_PEAK = 4.0, 6.0
_STEPS, _DAMPING = 5, 10.0  # Of a fit.
_OUTER, _UNDER = 0.8, 0.7  # Noise starts at this share of the least power beyond that radius.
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


def _in_band(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The frequencies that are used: their places in a flat spectrum, their radii and angles."""
    down, across = (one.ravel() for one in frequencies((side, side)))
    radii = np.hypot(down, across)
    places = np.flatnonzero((radii > 2 * math.pi * _LOWEST / side) & (radii < _HIGHEST))
    return places, radii[places], np.arctan2(down, across)[places]


_band = constant(lambda side: _in_band(side)[0])
_radii = constant(lambda side: _in_band(side)[1] / _HIGHEST)


@constant
def _scene_basis(side: int) -> np.ndarray:
    """A row for each term of the logarithm of a scene's spectrum."""
    _, radii, angles = _in_band(side)
    waves = [wave(2 * n * angles) for n in range(1, _ANGLES + 1) for wave in (np.cos, np.sin)]
    radial = ((np.log(radii + 0.06) / 2) ** n for n in range(1, _DEGREE + 1))
    return np.stack([*radial, *waves, *(radii / _HIGHEST * wave for wave in waves[:2])])


@constant
def _noise_basis(side: int, blocks: int) -> np.ndarray:
    """The same for each block's noise. A camera's and a JPEG's follow frequency and contrast."""
    lower, contrast = _in_band(side)[1] / _HIGHEST - 1, np.linspace(-1, 1, blocks)[:, None]
    return np.stack(np.broadcast_arrays(np.ones(1), lower, contrast, contrast * lower), 1)


class Model(NamedTuple):
    """Powers at each frequency."""

    scene: Tensor  # (blocks, frequencies), before the blur.
    noise: Tensor


@dataclass(frozen=True)
class Spectra:
    power: Tensor  # (blocks, frequencies), of the gradients. The flattest block is first.
    counts: Tensor  # (blocks, 1): how much each counts.
    side: int

    @classmethod
    def of(cls, crop: Crop, side: int, most: int = _MOST_BLOCKS) -> "Spectra":
        pixels = crop.pixels
        side = min(side, (min(pixels.shape) - 1) // 2 * 2)
        rows, cols = (_block_places(pixels, length - 1, side, most) for length in pixels.shape)

        def blocks(plane: Tensor) -> Tensor:
            return plane[rows[:, None, :, None], cols[None, :, None, :]].flatten(0, 1)

        differences = blocks(pixels.diff(dim=0)), blocks(pixels.diff(dim=1))
        power = sum(power_of(rfft2(one * _taper(pixels, side))) for one in differences)
        assert isinstance(power, Tensor)
        counts = power.new_ones(len(power))
        if (usable := crop.usable) is not None:
            rims = blocks(usable.diff(dim=0)) | blocks(usable.diff(dim=1))
            counts = 1 / (1 + rims.to(power).mean((1, 2)) / _CLIPPED)
        power = power.flatten(1)[:, _band(power, side)] + 1e-12
        order = power.sum(1).argsort()
        return cls(power[order], counts[order, None], side)

    def grouped(self) -> "Spectra":
        """With blocks of like contrast averaged, which is faster and nearly as informative."""
        groups = min(_GROUPS, len(self.power))
        counts, sums = (
            torch.stack([part.sum(0) for part in one.tensor_split(groups)])
            for one in (self.counts, self.power * self.counts)
        )
        return replace(self, power=sums / counts, counts=counts)

    def response(self, kernel: Tensor) -> Tensor:
        """`|K|²`, as the taper smears it."""
        grid = (self.side,) * 2
        correlation = irfft2(power_of(transfer(kernel, grid)), grid)
        smeared: Tensor = rfft2(correlation * _taper_overlap(kernel, self.side)).real.flatten()
        return smeared[_band(kernel, self.side)].clamp(min=0) + _LEAK * kernel.square().sum()

    @property
    def radii(self) -> Tensor:
        """Of each frequency, from 0 to 1."""
        return _radii(self.power, self.side)

    @property
    def white(self) -> Tensor:
        """The spectrum of white noise of level 1."""
        return laplacian_spectrum(self.power, (self.side,) * 2).flatten()[
            _band(self.power, self.side)
        ]

    def fitted(self, response: Tensor, steps: int, model: Model | None = None) -> Model:
        """By Fisher's scoring, from `model` if there is one."""
        scene, noise = model or self._first_model(response)
        for _ in range(steps):
            share, error = self._errors(scene * response, noise)
            # Heavy tails flatten the likelihood by this factor.
            changes = self._changes(share, 1 - share, error * (1 + 2 / _DEGREES_OF_FREEDOM))
            of_scene, of_noise = (one.clamp(-1, 1).exp() for one in changes)
            scene, noise = scene * of_scene, noise * of_noise
        return Model(scene, noise)

    def _changes(self, of_scene: Tensor, of_noise: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """One damped Gauss-Newton step for the log-spectra of the scene and the noise."""
        scene_basis, noise_basis = (
            _scene_basis(error, self.side),
            _noise_basis(error, self.side, len(error)),
        )
        own = of_scene[:, None]
        rows = [own * scene_basis, of_noise[:, None] * noise_basis, error[:, None], own]
        jacobian = torch.cat(rows, 1)
        products = exact_matmul(jacobian, jacobian.mT)
        # Each block's contrast is its own unknown, and is eliminated by a Schur complement.
        contrasts = products[:, -1, :-1] / (products[:, -1, -1:] + 1)
        reduced = products[:, :-1, :-1] - products[:, :-1, -1:] * contrasts[:, None]
        reduced = (self.counts[..., None] * reduced).sum(0)
        matrix = reduced[:-1, :-1] + (_DAMPING + 1e-4 * reduced.diagonal()[:-1].abs()).diag()
        terms = torch.linalg.solve_ex(matrix, reduced[:-1, -1]).result
        contrast = contrasts[:, -1:] - (contrasts[:, :-1] * terms).sum(1, keepdim=True)
        scene, noise = terms[:, None].split([len(scene_basis), noise_basis.shape[1]])
        return contrast + (scene * scene_basis).sum(0), (noise * noise_basis).sum(1)

    def _first_model(self, response: Tensor) -> Model:
        """White noise, and a scene that is fitted to the logarithm of what exceeds it."""
        noise = (
            _UNDER * self.white * (self.power / self.white)[:, self.radii > _OUTER].mean(1).min()
        )
        excess = (self.power - noise).maximum(0.1 * noise) + 1e-20
        share = excess / (excess + noise)
        logs, _ = self._changes(share, torch.zeros_like(share), share * (excess / response).log())
        return Model(logs.clamp(-40, 40).exp(), noise)

    def _errors(self, blurred: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The scene's share of the model, and by how much the data exceed the model."""
        inverse = (blurred + noise + 1e-20).reciprocal()
        ratio = self.power * inverse
        return blurred * inverse, (ratio - 1) * _DEGREES_OF_FREEDOM / (ratio + _DEGREES_OF_FREEDOM)

    def misfits(self, kernel: Tensor) -> Tensor:
        """Each block's negative log-likelihood, over the number of its independent frequencies."""
        response = self.response(kernel)
        scene, noise = self.fitted(response, _STEPS)
        variance = scene * response + noise + 1e-20
        ratios = (self.power / variance).clamp(max=_HIGHEST_PEAK)
        costs = variance.log() + (_DEGREES_OF_FREEDOM + 1) * (ratios / _DEGREES_OF_FREEDOM).log1p()
        return costs.sum(1) / (self.side**2 / 2)

    def misfit(self, kernel: Tensor) -> Tensor:
        return (self.misfits(kernel) * self.counts[:, 0]).sum() / self.counts.sum()

    def cepstrum(self) -> Tensor:
        """Of what no blur leaves unexplained, for the lags of up to a third of a block."""
        response = self.response(self.power.new_ones(1, 1))
        scene, noise = self.fitted(response, _STEPS)
        share, error = self._errors(scene * response, noise)
        pooled = self._on_grid((self.counts * share * error).sum(0))
        return near_origin(pooled, (self.side,) * 2, self.side // 3)

    def unexplained(self, kernel: Tensor) -> Tensor:
        """The level where the kernel passes little, in a typical block: noise plus its error."""
        noise = self.fitted(self.response(kernel), _STEPS).noise[len(self.power) // 2]
        return (noise / self.white)[self.radii > 0.3].mean().sqrt()

    def cost(self, kernel: Tensor, model: Model | None) -> tuple[Quadratic, Model]:
        """The misfit near `kernel`, with Fisher's information as its hessian."""
        grid, radius, response = (self.side,) * 2, len(kernel) // 2, self.response(kernel)
        model = self.fitted(response, 1 if model else 4, model)
        share, error = self._errors(model.scene * response, model.noise)
        # Blocks overlap by half, so each pixel is in four.
        gain, weights = share / response, self.counts * (self.side**2 / 4)
        slope = irfft2(self._on_grid((weights * gain * error).sum(0)), grid)
        slope = rfft2(slope * _taper_overlap(kernel, self.side)).real
        hessian = self._on_grid(2 * (weights * gain.square()).sum(0) * response)
        rhs = near_origin((hessian + slope) * transfer(kernel, grid), grid, radius)
        return Quadratic(near_origin(hessian, grid, 2 * radius), rhs), model

    def _on_grid(self, values: Tensor) -> Tensor:
        full = values.new_zeros(self.side, self.side // 2 + 1)
        full.view(-1)[_band(values, self.side)] = values
        return full


@constant
def _block_places(length: int, side: int, most: int) -> np.ndarray:
    count = min(max(round(2 * length / side) - 1, 1 + (length > side)), most)
    return np.linspace(0, length - side, count).astype(int)[:, None] + np.arange(side)
