"""What the planner needs to know of each piece's noise, as plain numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.context import Context
from .._measure.analysis import noise_under
from .._measure.layout import Layout
from .._measure.noise_ratio import noise_over_contrast, sigma_of_255
from .._measure.signal import Signal
from .._noise.noise import Noise
from .._noise.whitening import peak_of
from .._presets import paper
from ..ops._colour import are_grey
from ..ops._device import has_values, read
from ..ops._subspace import MANY_BANDS

_BLOTCHY, _NARROW = 1.65, 6  # A spectrum's peak over its mean.
_HIGH_RATIO = 1.5  # The noise ratio above which larger patches are needed.
_FEW_COUNTS, _VERY_FEW_COUNTS = 0.06, 0.125  # One count over the level: about 300 and 60 photons.


class Traits(NamedTuple):
    noise_ratio: float
    confidence: float = 1.0
    is_grey: bool = False
    is_white: bool = True
    is_correlated: bool = False
    is_banded: bool = False
    is_clipped: bool = False
    is_shaded: bool = False
    is_dim: bool = False
    is_blotchy: bool = False  # Strongly correlated, as a camera's is.
    is_estimate: bool = False  # Whether its model was measured, and not stated exactly.
    is_narrow: bool = False  # Whether an exact, narrow spectrum describes it fully.
    has_few_photons: bool = False  # As measured. A real detector's noise is seldom quite white.


def find_traits(signal: Signal, layout: Layout, context: Context) -> list[Traits]:
    """For each image of a signal that has been through the layout's stages."""
    kept = context.kept_decisions.get(name_of_ratio(context))
    if not (signal.is_unread and has_values(signal.images)) or kept is None:
        return _read_traits(signal, _noise_ratio(signal, context))
    if signal.model is None:
        return [Traits(kept, is_grey=facts.is_grey) for facts in signal.facts]
    # A model's numbers are on the CPU too, where reading them is no wait.
    like = torch.empty(*signal.images.shape[:2], 1, 1, 1, dtype=signal.images.dtype, device="cpu")
    rows = _readings(noise_under(signal.model, layout, like), like.new_full((len(like),), kept))
    return [_traits_of_noise(row) for row in rows.numpy().tolist()]


def has_many_bands(signal: Signal, context: Context) -> bool:
    images = signal.images
    return (
        images.shape[1] >= MANY_BANDS
        and has_values(images)
        and not paper.is_paper(context.settings)
    )


def name_of_ratio(context: Context) -> str:
    """In a kept plan. The paper's presets have a scale of their own."""
    return "sigma_of_255" if paper.is_paper(context.settings) else "noise_ratio"


def _noise_ratio(signal: Signal, context: Context) -> Tensor:
    decisions, kept = signal.decisions, context.kept_decisions.get(name_of_ratio(context))
    if (known := kept if decisions is None else decisions.noise_ratio) is not None:
        return signal.images.new_full((len(signal.images),), known)
    if paper.is_paper(context.settings):
        return sigma_of_255(signal, context.data_range)
    return noise_over_contrast(signal, has_many_bands(signal, context))


def _read_traits(signal: Signal, noise_ratio: Tensor) -> list[Traits]:
    """This waits for the device."""
    if (noise := signal.noise) is not None:
        return [_traits_of_noise(row) for row in read(_readings(noise, noise_ratio), otherwise=0.5)]
    if signal.sigma is not None and signal.images.shape[1] > 1 and has_values(noise_ratio):
        is_grey = are_grey(signal.images) & are_grey(signal.sigma)
        rows = read(torch.stack([noise_ratio, is_grey], 1))
        return [Traits(own, is_grey=bool(grey)) for own, grey in rows]
    return [Traits(own) for own in read(noise_ratio, otherwise=0.5)]


def _readings(noise: Noise, noise_ratio: Tensor) -> Tensor:
    sizes = peak_of(noise.spectrum), noise.banding, noise.spill, noise.count_size()
    largest = [one.flatten(1).amax(1) for one in (*sizes, noise.shading, noise.leeway)]
    return torch.stack([noise_ratio, *largest, noise.confidence.amin(1), noise.is_white()], 1)


def _traits_of_noise(readings: list[float]) -> Traits:
    noise_ratio, peak, banding, spill, count_size, shading, leeway, confidence, is_white = readings
    has_only_a_spectrum = not (leeway or banding or spill or count_size) and shading == 1
    return Traits(
        noise_ratio,
        confidence,
        is_white=bool(is_white),
        is_correlated=peak > 1,
        is_blotchy=peak > _BLOTCHY,
        is_narrow=peak > _NARROW and has_only_a_spectrum,
        is_estimate=leeway > 0,
        has_few_photons=count_size > _VERY_FEW_COUNTS and leeway > 0 and noise_ratio < _HIGH_RATIO,
        is_banded=banding > 0,
        is_clipped=spill > 0,
        is_shaded=shading > 1,
        is_dim=count_size > _FEW_COUNTS,
    )
