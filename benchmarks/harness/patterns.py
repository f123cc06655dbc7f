"""Simulated stripes and periodic patterns, on grey `(H, W)` arrays from 0 to 255."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

Damage = Callable[[np.ndarray, Generator], np.ndarray]


def stripes(
    like: np.ndarray, random: Generator, degrees: float, width: float = 0, length: float = 0
) -> np.ndarray:
    """Of level 1, at this angle to the columns. They fade over `length` pixels, if given."""
    side = int(1.5 * max(like.shape))
    field = random.standard_normal((side if length else 1, side))
    if random.integers(2):  # A sensor's calibration takes out the widest.
        field -= ndimage.gaussian_filter(field, (0, 20))
    field = ndimage.gaussian_filter(field, (length, width))
    field = np.broadcast_to(field / field.std(), (side, side))
    rows, cols = np.indices(like.shape) - np.array(like.shape)[:, None, None] // 2
    turned = (rows + 1j * cols) * np.exp(-1j * np.radians(degrees)) + side // 2 * (1 + 1j)
    return ndimage.map_coordinates(field, [turned.real, turned.imag], order=1)  # type: ignore[no-any-return]


def wave(like: np.ndarray, down: float, across: float, phase: float = 0) -> np.ndarray:
    rows, cols = np.indices(like.shape)
    return np.sin(2 * np.pi * (down * rows + across * cols) + phase)  # type: ignore[no-any-return]


def halftone(scene: np.ndarray, period: float = 4.24, degrees: float = 45) -> np.ndarray:
    """As a scanner sees a print of round dots."""
    rows, cols = np.indices([4 * side for side in scene.shape]) * (2 * np.pi / period / 4)
    turned = (rows + 1j * cols) * np.exp(1j * np.radians(degrees))
    dots = np.cos(turned.real) + np.cos(turned.imag)
    thresholds = dots.ravel().argsort().argsort().reshape(dots.shape) * 255 / dots.size
    ink = ndimage.gaussian_filter(255.0 * (np.kron(scene, np.ones((4, 4))) > thresholds), 3)
    return ink.reshape(len(scene), 4, -1, 4).mean((1, 3))  # type: ignore[no-any-return]


def _dead_lines(scene: np.ndarray, random: Generator) -> np.ndarray:
    damaged = scene + 4 * stripes(scene, random, 0)
    damaged[:, random.choice(scene.shape[1], 5)] = random.choice([0, 255], 5)
    return damaged


def _some_columns(scene: np.ndarray, random: Generator) -> np.ndarray:
    width = scene.shape[1]
    return scene + random.uniform(-40, 40, width) * (random.random(width) < 0.15)  # type: ignore[no-any-return]


STRIPES: dict[str, Damage] = {
    "Offsets of σ 1": lambda x, r: x + stripes(x, r, r.choice([0, 90])),
    "Offsets of σ 3": lambda x, r: x + 3 * stripes(x, r, r.choice([0, 90])),
    "Offsets of σ 30": lambda x, r: x + 30 * stripes(x, r, 0),
    "Rows and columns": lambda x, r: x + 6 * stripes(x, r, 0) + 6 * stripes(x, r, 90),
    "Any angle": lambda x, r: x + 10 * stripes(x, r, r.uniform(0, 180), 0.5),
    "Gains of 10 %": lambda x, r: x * (1 + 0.1 * stripes(x, r, 0)),
    "Gains and offsets": lambda x, r: x * (1 + 0.07 * stripes(x, r, 0)) + 8 * stripes(x, r, 0),
    "Shadows that fade": lambda x, r: x * np.exp(0.1 * stripes(x, r, r.uniform(85, 95), 1, 40)),
    "Some columns": _some_columns,
    "Dead columns": _dead_lines,
}
