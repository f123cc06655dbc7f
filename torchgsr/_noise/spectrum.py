"""The noise's spectrum, from the calmest blocks, and how much of that to believe is noise.

Noise is everywhere alike, is Gaussian, and levels off at low frequencies. Texture is not. Two
logistic curves turn those cues into trust: that there is noise at all, and that it is correlated.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..ops._colour import dct_on, mix_channels
from ..ops._device import constant, exact_matmul
from . import fitted
from .blocks import (
    BANDS,
    COARSE,
    FINE,
    MIDDLE,
    RADII,
    SIDE,
    UPPER,
    averaging,
    band_means,
    quantiles,
    transform,
)
from .curve import CHROMA_SPREAD, MIDDLE_SPREAD, TINY, Curve, beyond, is_calm, is_near, spread

_CALMEST = 0.2
_LEAST_COLOUR = 0.15  # In log amplitude. A spectrum that strays less than this is white.
_WEAKEST_CHROMA = -3.5  # Under luma, in log amplitude.
_CHROMA_SHORTFALL = 0.6  # How far texture may lift luma's high band over white chroma noise.
_TIGHTEST = 0.3  # The looseness of noise alone.
_LEAST_RISE = 0.4  # From the middle band to the low one, in any scene.
_PEAK = 2.0
_GRID = 16  # Frequencies a side in the result.


class Evidence(NamedTuple):
    bands: Tensor  # (B, C, 4): the log amplitude in each of `BANDS`, for luma and chromas.
    looseness: Tensor  # (B,): of the tightest pile of blocks in any band.
    # (B, 8): the middle band's spread; how much tighter it is than the fine one; how the spectrum
    # levels off; how faint it is; its two upper slopes; the kurtosis; and the strength beside the
    # image's contrast.
    cues: Tensor
    processed: Tensor  # (B,): from 0 to 1 as chroma gets weak, as after a camera's own denoising.


_between = constant(lambda: ((MIDDLE[0] < RADII) & (UPPER[1] >= RADII)).astype(float))


@constant
def _rings() -> NDArray[Any]:
    """`(64, 64)`: the mean over the frequencies of about each one's radius."""
    near = (np.abs(RADII[:, None] - RADII) < 0.6) & ((RADII[:, None] > 0) == (RADII > 0))
    return np.asarray(near / near.sum(0))


def gather_evidence(coefficients: Tensor, curve: Curve, weights: Tensor) -> Evidence:
    """`coefficients` are `(B, 1 or 3, N, 64)`, the blocks' DCT."""
    contrast = coefficients[..., 0].var(2, correction=0).mean(1) / SIDE**2
    coefficients = coefficients * (-curve.at_blocks / 2).exp()[..., None]
    if coefficients.shape[1] > 1:
        coefficients = mix_channels(dct_on(coefficients, coefficients.shape[1]), coefficients)
    power, excess = coefficients.square(), curve.excess.mean(1)
    counted = weights.amin(1) * torch.sigmoid(3 * (excess + 2)) + TINY  # Not the quiet borders.

    # A frequency is measured in the blocks that are calm at the other coarse frequencies.
    relative = power[:, 0] / _mean(power[:, 0], curve.calm.mean(1)[..., None])[:, None]
    coarse, share = band_means(relative, COARSE), averaging(power, COARSE)[:, 0]
    limit = quantiles((coarse[..., 0] + TINY).log(), counted, _CALMEST)[..., None]
    others = ((coarse - relative * share) / (1 - share)).clamp(min=1e-6).log()
    calm = (counted * is_near(excess))[..., None] * is_calm(others, limit)
    spectrum = _mean(power, calm[:, None])

    bands = _times(_without_peaks(spectrum), averaging(spectrum, *BANDS)).log() / 2
    white = coefficients[:, 0] / spectrum[:, :1].sqrt()
    middle, fine = (band_means(white.square(), MIDDLE, FINE) + TINY).log().unbind(-1)
    of_middle, of_fine = (
        _too_regular(spread(middle, counted), 0.4),
        _too_regular(spread(fine, counted), 0.15),
    )
    squares = exact_matmul(white * _between(white), transform(white)).square()
    kurtosis = squares.square().mean(2) / (squares.mean(2).square() + 1e-9)
    kurtosis = (_mean(kurtosis[..., None], calm[..., -1:])[:, 0] / 3).log().clamp(min=-1)
    strength = bands[:, 0, 1] + (curve.at_blocks.mean((1, 2)) - (contrast + TINY).log()) / 2
    rise, *slopes = (-bands[:, 0].diff()).unbind(1)
    middle_only, levels_off = (
        (of_fine - of_middle + MIDDLE_SPREAD).clamp(0, 1),
        (_LEAST_RISE - rise).relu(),
    )
    strength = strength.clamp(-3, 0) + 1.5
    cues = [of_middle, middle_only, levels_off, (-strength).relu(), *slopes, kurtosis, strength]
    looseness, weakness = torch.minimum(of_middle - MIDDLE_SPREAD, of_fine), torch.zeros_like(rise)
    if power.shape[1] > 1:  # Only noise that is in luma too counts.
        chroma = (band_means(power[:, 1:].mean(1), FINE)[..., 0] + TINY).log()
        shortfall = (bands[:, 0, 3] - bands[:, 1:, 3].mean(1) - _CHROMA_SHORTFALL).relu()
        looseness = looseness.minimum(spread(chroma, counted) - CHROMA_SPREAD + shortfall)
        weakness = (bands[:, 0, 1] - bands[:, 1:, 1].mean(1) - 1).clamp(0, 0.5) * 2
        weakness = weakness * (slopes[0] / 0.25 - 1.2).clamp(
            0, 1
        )  # Compression alone leaves luma flat.
    return Evidence(bands, looseness, torch.stack(cues, 1), weakness)


def _too_regular(value: Tensor, least: float) -> Tensor:
    """A spread, which counts as wide too if it is tighter than chance allows, as in a drawing."""
    return value + 5 * (least - value).relu()


def _without_peaks(spectrum: Tensor) -> Tensor:
    """Noise does not repeat. A weave does, and stands out among frequencies of the same radius."""
    return spectrum.minimum(_PEAK * _times(spectrum.log(), _rings(spectrum)).exp())


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, which would round a single row otherwise than it does a batch."""
    return (rows[..., None, :] * matrix.mT.contiguous()).sum(-1)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    """Over the blocks."""
    return (values * weights).sum(-2) / (weights.sum(-2) + TINY) + 1e-12


def believed_bands(evidence: Evidence) -> Tensor:
    """`(B, C, 4)`: the log amplitude of the noise in each band."""
    low, middle, upper, high = evidence.bands.unbind(2)
    floor = high - fitted.TEXTURE * (upper - high).relu()
    floor = _colour_floor(floor, middle, high) if floor.shape[1] > 1 else floor
    # The scene is in the low band even of calm blocks, so that one is partly extrapolated.
    rises = [
        fitted.RISE[min(c, 1)] + fitted.SEEN_RISE[min(c, 1)] * (low - middle)[:, c]
        for c in range(low.shape[1])
    ]
    low = middle + (middle - high).relu().tanh() * torch.stack(rises, 1)
    # Where the noise itself varies, the calmest blocks have less than their share.
    shortfall = (
        fitted.SHORTFALL * (evidence.looseness.clamp(max=1) - _TIGHTEST).relu()[:, None, None]
    )
    processed = [fitted.PROCESSED[min(c, 1)] * evidence.processed for c in range(low.shape[1])]
    shortfall = shortfall + torch.stack(processed, 1)[..., None]
    correlated = torch.stack([low, middle, upper, high], 2) + shortfall
    bands = floor[..., None].lerp(correlated, _trust_in_colour(evidence))
    bands = torch.maximum(bands, bands[:, :1] + _WEAKEST_CHROMA)
    white = floor.sort().values[:, floor.shape[1] // 2, None, None]
    colour = beyond(_LEAST_COLOUR, (bands - white).abs().amax((1, 2), keepdim=True))
    doubt = 1 - _trust_in_noise(evidence)
    return white + colour * (bands - white) - fitted.DOUBT * doubt


def _colour_floor(floor: Tensor, middle: Tensor, high: Tensor) -> Tensor:
    """Fine texture hides in luma, so white chroma knows better. JPEG's chroma is never white."""
    is_white = (2 - 2.5 * (middle - high)[:, 1:].mean(1, keepdim=True)).clamp(0, 1)
    luma, chroma = floor[:, :1], floor[:, 1:]
    least = high[:, :1] - (2 * (middle - high)[:, :1]).clamp(0, _CHROMA_SHORTFALL)
    by_chroma = chroma.mean(1, keepdim=True).maximum(least.minimum(luma)).minimum(high[:, :1])
    return torch.cat(
        [luma.lerp(by_chroma, is_white), middle[:, 1:].minimum(luma).lerp(chroma, is_white)], 1
    )


def believed_curve(curve: Curve, evidence: Evidence) -> Tensor:
    """`(B, C, K)`: the log power. If the curve may follow texture, only its low end counts."""
    floor = torch.minimum(curve.log_power, curve.floor)
    return floor.lerp(curve.log_power, _trust_in_noise(evidence))


def _trust_in_noise(evidence: Evidence) -> Tensor:
    bias, of_looseness, *weights = fitted.IS_NOISE
    shape = _weigh(weights, evidence.cues[:, 4:])
    odds = bias + of_looseness * evidence.looseness + shape
    either = 1 - (-odds).sigmoid()[:, None, None] * (1 - _trust_in_colour(evidence))
    # It reaches 0 and 1, so that plain white noise is left exactly as it was measured.
    return (1.1 * either - 0.05).clamp(0, 1)


def _trust_in_colour(evidence: Evidence) -> Tensor:
    bias, *weights = fitted.IS_CORRELATED
    return torch.sigmoid(bias + _weigh(weights, evidence.cues))[:, None, None]


def _weigh(weights: Sequence[Any], cues: Tensor) -> Any:
    return sum(weight * cue for weight, cue in zip(weights, cues.unbind(1), strict=True))


@constant
def _radial_interpolation() -> NDArray[Any]:
    """`(4, _GRID²)`: from the bands to the frequencies of an FFT."""
    along = np.fft.fftfreq(_GRID, 1 / 16)
    radii = np.hypot(along[:, None], along).ravel()
    centres = [RADII[(low < RADII) & (high >= RADII)].mean() for low, high in BANDS]
    return np.stack([np.interp(radii, centres, one) for one in np.eye(len(BANDS))])


def power_spectrum(bands: Tensor) -> tuple[Tensor, Tensor]:
    """The spectrum with a mean of 1, and the `(B, 1, 1)` log amplitude that it was divided by."""
    reference = bands[:, :1, -1:]
    power = (2 * _times(bands - reference, _radial_interpolation(bands))).exp()
    mean = power.mean((1, 2), keepdim=True)
    return (power / mean).unflatten(2, (_GRID, _GRID)), reference + mean.log() / 2
