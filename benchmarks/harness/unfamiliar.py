"""Kinds of picture that are not in the noise network's corpus, though some resemble it."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree
from skimage import data
from torch import Tensor

Array = NDArray[np.float64]

SIDE = 160
_DOWN, _ACROSS = np.indices((SIDE, SIDE))


def _field(random: Generator, *widths: float) -> Array:
    values = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), widths, mode="wrap")
    return np.asarray(values / values.std())


def _reduced(name: str) -> Callable[[Generator], Array]:
    """One of scikit-image's pictures, at a random size."""

    def draw(random: Generator) -> Array:
        whole = Image.fromarray(getattr(data, name)())
        side = int(random.uniform(0.4, 1) * min(whole.size))
        small = whole.resize((SIDE, SIDE), Image.Resampling.LANCZOS, (0, 0, side, side))
        return np.asarray(small, float)

    return draw


def _clouds(random: Generator) -> Array:
    slope = random.uniform(0.2, 0.9)
    widths = 0.6 * 2.0 ** np.arange(6)
    return np.asarray(sum(_field(random, width, width) * width**slope for width in widths))


def _relief(random: Generator) -> Array:
    return np.tanh(np.gradient(np.abs(_clouds(random)), axis=0))


def _fingerprint(random: Generator) -> Array:
    radii = np.hypot(_DOWN - 80, _ACROSS - 80) + 3 * _field(random, 9, 9)
    return np.tanh(2 * np.sin(radii * random.uniform(0.9, 1.8)) + 0.4 * _field(random, 1, 1))


def _crystals(random: Generator) -> Array:
    seeds = random.uniform(0, SIDE, (int(random.uniform(400, 3000)), 2))
    _, nearest = KDTree(seeds).query(np.stack([_DOWN, _ACROSS], 2))
    colours = random.normal(size=(len(seeds), 1)) + 0.4 * random.normal(size=(len(seeds), 3))
    return np.asarray(ndimage.gaussian_filter(colours[nearest], (0.5, 0.5, 0)))


def _labyrinth(random: Generator) -> Array:
    width, values = random.uniform(0.7, 1.4), random.normal(size=(SIDE, SIDE))
    for _ in range(12):
        near, far = (ndimage.gaussian_filter(values, one) for one in (width, 2 * width))
        values = np.tanh(5 * (near - far))
    return values


def _fur(random: Generator) -> Array:
    hairs = _field(random, random.uniform(2, 6), 0.5) + _field(random, 12, 12)
    bent = ndimage.map_coordinates(
        hairs, [_DOWN, _ACROSS + 5 * _field(random, 14, 14)], mode="wrap"
    )
    return np.asarray(bent[..., None] * [1, 0.8, 0.6])


def _wood(random: Generator) -> Array:
    rings = (_ACROSS + 4 * _field(random, 25, 6)) / random.uniform(4, 11) % 1
    return np.asarray((rings + 0.15 * _field(random, 4, 0.5))[..., None] * [1, 0.8, 0.5])


def _lattice(random: Generator) -> Array:
    angles, frequency = random.uniform(0, 3) + np.arange(3) * np.pi / 3, random.uniform(0.9, 2)
    waves = (np.cos(frequency * (np.cos(a) * _DOWN + np.sin(a) * _ACROSS)) for a in angles)
    return np.asarray(sum(waves) * (2 + 0.5 * _field(random, 10, 10)))


def _halftone(random: Generator) -> Array:
    angle, frequency = random.uniform(0.2, 0.8), random.uniform(0.9, 1.6)
    turned = np.exp(1j * angle) * (_DOWN + 1j * _ACROSS) * frequency
    screen = np.cos(turned.real) + np.cos(turned.imag)
    return np.tanh(2 * (_reduced("camera")(random) / 64 - 2 - screen))


def _cluster(random: Generator) -> Array:
    stars = (random.random((SIDE, SIDE)) < 0.2) * random.lognormal(0, 1, (SIDE, SIDE))
    return np.sqrt(ndimage.gaussian_filter(stars, random.uniform(0.6, 1.2)))


def _fibres(random: Generator) -> Array:
    widths = random.uniform(1.5, 4, 4)
    return np.asarray(sum(np.exp(-((5 * _field(random, one, one)) ** 2)) for one in widths))


def _fringes(random: Generator) -> Array:
    return np.cos(random.uniform(8, 25) * _field(random, 14, 14))


def _gif(random: Generator) -> Array:
    picture = Image.fromarray(_reduced("chelsea")(random).astype(np.uint8))
    palette = picture.quantize(int(random.choice([8, 32, 128])))
    return np.asarray(picture.quantize(palette=palette).convert("RGB"), float)


_PICTURES = "gravel", "grass", "brick", "immunohistochemistry", "hubble_deep_field"
_DRAWN = _clouds, _relief, _fingerprint, _crystals, _labyrinth, _fur, _wood, _lattice, _halftone
KINDS = {name: _reduced(name) for name in _PICTURES} | {
    draw.__name__[1:]: draw for draw in (*_DRAWN, _cluster, _fibres, _fringes, _gif)
}


def unfamiliar(kind: str, count: int) -> Iterator[Tensor]:
    """Clean `(C, H, W)` pictures, in whole numbers from 0 to 255."""
    for seed in range(count):
        pixels = np.atleast_3d(KINDS[kind](np.random.default_rng(seed)))
        if np.ptp(pixels) < 64 or pixels.min() < 0:
            pixels = 20 + 215 * (pixels - pixels.min()) / np.ptp(pixels)
        yield torch.tensor(pixels.round()).permute(2, 0, 1).float()
