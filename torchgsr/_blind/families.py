"""Discs and straight lines. They have few unknowns, so the spectra alone can fit them.

That is more exact than a free kernel, and works where edges fail, as in print or brickwork.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product

import torch
from torch import Tensor

from ..ops._device import read
from . import shapes
from .spectra import Spectra

_LEAST_RADIUS, _RADIUS_STEP = 1.5, 1.12
_LEAST_LENGTH = 3.0

Misfits = Callable[[list[Tensor]], list[float]]


def best_disc(spectra: Spectra, misfits: Misfits) -> Tensor:
    def best(radii: Iterable[float]) -> float:
        tried = list(radii)
        discs = [shapes.disc(radius, spectra.power) for radius in tried]
        return min(zip(misfits(discs), tried, strict=True))[1]

    count = int(math.log(spectra.side / 3 / _LEAST_RADIUS, _RADIUS_STEP))
    radius = best(_LEAST_RADIUS * _RADIUS_STEP**n for n in range(count))
    return shapes.disc(best(radius * _RADIUS_STEP ** (n / 4) for n in range(-2, 3)), spectra.power)


def best_line(spectra: Spectra, misfits: Misfits) -> Tensor:
    """A straight blur leaves a dip in the cepstrum, at the lag from its one end to the other."""
    cepstrum = spectra.cepstrum()
    lags = shapes.offsets(len(cepstrum) // 2, cepstrum)
    place = read((cepstrum * (lags.hypot(lags[:, None]) >= _LEAST_LENGTH)).argmin())
    down, across = (float(one - len(cepstrum) // 2) for one in divmod(place, len(cepstrum)))
    for step in 0.5, 0.2:
        tried = [(down + a, across + b) for a, b in product((-step, 0, step), repeat=2)]
        lines = [_line(*one, cepstrum) for one in tried]
        _, (down, across) = min(zip(misfits(lines), tried, strict=True))
    return _line(down, across, cepstrum)


def _line(down: float, across: float, like: Tensor) -> Tensor:
    """It is one pixel thick, in the direction in which it is shorter."""
    if abs(down) > abs(across):
        return _line(across, down, like).mT
    places = shapes.offsets(math.ceil(abs(across) / 2), like)
    along = (abs(across) / 2 + 0.5 - places.abs()).clamp(0, 1)
    distances = places[:, None] - places * (down / (across or 1))
    return shapes.normalised(along * torch.relu(1 - distances.abs()))
