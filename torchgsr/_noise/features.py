"""The network's input features, which tell noise from image content.

Noise is stationary, Gaussian, locally isotropic and unpredictable. Each feature measures how far
the image departs from one of those, or describes the candidates in `candidates.py`.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..ops._device import constant, exact_matmul, scalar
from . import spectrum
from .blocks import EPSILON, RADII, SIDE, Ring, quantiles, weighted_mean
from .envelope import Envelope, is_near, is_not_below

# Where pixels repeat exactly, the fitted noise is nearly 0, and whitened power is unbounded.
_MOST_POWER = 1e12  # Its square still fits in float32.


class Features(NamedTuple):
    """Each is a ratio, or the logarithm of one, so none depends on the image's units.

    A spread is an interquantile range of the blocks' log power. Noise alone gives a narrow one.
    """

    fine_spread: Tensor  # Of the fine ring, round its curve over brightness.
    middle_spread: Tensor  # The same for the middle ring.
    spatial_spread: Tensor  # Of the fine ring, round its surface over the frame.
    whitened_spread: Tensor  # Of luma's middle ring, after whitening.
    low_spread: Tensor  # The same for the low ring.
    least_spread: Tensor  # The least of the first four, minus what white noise gives.
    dependence: Tensor  # How far a block's power at some frequencies predicts that at the others.
    coarse_dependence: Tensor  # The same, from the finer frequencies to the coarse ones.
    anisotropy: Tensor  # The log ratio of vertical to horizontal power, block by block.
    kurtosis: Tensor  # Of each block's whitened coefficients.
    predictability: Tensor  # How well one coefficient follows from the others, as in a fabric.
    innovation: Tensor  # The fine power that does not follow from them, over the curve.
    middle_slope: Tensor  # The spectrum's fall from radius 2.8 to radius 5.
    upper_slope: Tensor  # Its fall from radius 5 to radius 7.5.
    flatness: Tensor  # Near 1 if the spectrum of luma or a chroma is flat from the middle ring on.
    direction: Tensor  # How far the mean spectrum differs between vertical and horizontal.
    is_colour: Tensor
    luma_over_chroma: Tensor  # In the middle ring.
    high_luma_over_chroma: Tensor  # At radius 7.5.
    chroma_rise: Tensor  # Chroma's rise from the middle ring to the low one.
    chroma_slope: Tensor  # Chroma's fall from radius 2.8 to radius 7.5.
    noise_over_contrast: Tensor  # The middle ring's amplitude over the image's contrast.
    noise_over_range: Tensor  # The same over the image's range.
    floor_over_range: Tensor  # The noise floor over that range.
    block_over_line_floor: Tensor  # The floor of whole blocks over that of single rows and columns.
    gradient_sparsity: Tensor  # 0 for Gaussian noise, and near 1 for flat areas with sharp edges.
    usable: Tensor  # The share of blocks that are not flat, clipped or spiky.
    curve_rise: Tensor  # The rise in log amplitude from the darkest blocks to the brightest.
    curve_variation: Tensor  # The standard deviation of the middle ring's curve.
    shading_variation: Tensor  # The standard deviation of the surface.
    clipping: Tensor  # The share of pixels on the least or the greatest value.
    log_inverse_area: Tensor  # log(160² / pixels). Small images have noisier features.
    skewness: Tensor  # Of the blocks' detail. Grains and fibres are brighter than their ground.
    edges: Tensor  # How sparse the detail is at a quarter of the size. Even texture gives 0.
    coarse_rise: Tensor  # The amplitude of that detail over the middle ring's.


_BOUNDS = {
    "least_spread": (-0.3, 0.5),
    "dependence": (-0.3, 2),
    "coarse_dependence": (-0.3, 2),
    "low_spread": (0, 2.5),
    "anisotropy": (0, 2),
    "kurtosis": (1, 6),
    "predictability": (0, 2),
    "innovation": (-3, 3),
    "middle_slope": (-0.2, 1.2),
    "upper_slope": (-0.1, 1.2),
    "direction": (0, 0.7),
    "luma_over_chroma": (-0.3, 2.5),
    "high_luma_over_chroma": (-1, 3),
    "chroma_rise": (-0.5, 2.5),
    "noise_over_contrast": (-3, 0),
    "noise_over_range": (-7, -1),
    "floor_over_range": (-7, -1),
    "gradient_sparsity": (0, 0.4),
    "curve_rise": (-1, 1.5),
    "curve_variation": (0, 2),
    "shading_variation": (0, 0.7),
    "clipping": (0, 0.3),
    "log_inverse_area": (0, 4),
    "skewness": (-0.5, 0.5),
    "edges": (0, 1),
    "coarse_rise": (-2.5, 1),
}
_bounds = constant(lambda: np.array([_BOUNDS.get(name, (0, 1.5)) for name in Features._fields]).T)


def as_tensor(features: Features) -> Tensor:
    """`(B, features)`. Each is clamped, so that one outlier cannot decide the result."""
    stacked = torch.stack(features, 1)
    return stacked.clamp(*_bounds(stacked))


_USUAL_EDGES = 0.35  # In a noisy photograph.
_usual_edges = constant(
    lambda: np.array([_USUAL_EDGES if name == "edges" else -1e3 for name in Features._fields])
)


def with_edges(features: Tensor, is_chosen: Tensor) -> Tensor:
    """As if the `(B, 1)` chosen images had a picture, so that noise is not taken for texture."""
    return features.maximum(_usual_edges(features)).where(is_chosen, features)


@constant
def _sets_of_frequencies() -> np.ndarray:
    """`(64, 11)`: takes the mean over each set of frequencies."""
    down, across = np.indices((SIDE, SIDE)).reshape(2, -1)
    low, coarse = (RADII > 0) & (Ring.LOW[1] >= RADII), (RADII > 0) & (Ring.MIDDLE[1] >= RADII)
    between, is_even = (Ring.LOW[1] < RADII) & (Ring.UPPER[1] >= RADII), (down + across) % 2 == 0
    even, odd = between & is_even, between & ~is_even
    for_spreads = coarse & ~low, low, even, odd, Ring.MIDDLE[1] < RADII
    others = odd, even, coarse
    directed = between & (down > across), between & (down < across)
    sets = np.stack([*for_spreads, *others, *directed, Ring.LOW[1] < RADII], 1)
    return np.asarray(sets / sets.sum(0))


# The first four spreads, for white noise alone.
_white_spreads = constant(lambda channels: np.array([0.33 if channels > 1 else 0.27, 0.5] * 2))


def of_blocks(fits: Envelope, counted: Tensor, white: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """`fits` and `counted` are `(B, C, 3, N)`. `white` is luma's `(B, N, 64)`, whitened."""
    sets, power = _sets_of_frequencies(white), white.square().clamp(max=_MOST_POWER)
    means = exact_matmul(power, sets) + EPSILON
    log_means = means.log().mT
    for_spreads, others = log_means[:, :5], log_means[:, 5:8].clamp(-3, 2)[:, :, None]
    own_weights = (counted * is_not_below(fits.excess)).flatten(1, 2)
    log_powers = torch.cat([fits.excess.flatten(1, 2), for_spreads], 1)
    all_weights = torch.cat([own_weights, weights[:, None].expand_as(for_spreads)], 1)
    centiles = quantiles(log_powers, all_weights, 0.06, 0.2, 0.33, 0.56)
    # Compression adds a tail of low power, so the narrower of two ranges counts.
    lower, upper = (centiles[..., 2:] - centiles[..., :2]).unbind(2)
    spread = torch.minimum(lower, 1.15 * upper)
    of_fits = spread[:, :-5].unflatten(1, (-1, 3)).mean(1)
    spread = torch.cat([of_fits, spread[:, -5:-3]], 1)

    # In pure noise, low power at some frequencies says nothing of the power at the others.
    chosen = torch.sigmoid(8 * (centiles[:, -3:, ::3, None] - for_spreads[:, 2:, None]))
    chosen = scalar(chosen, EPSILON).addcmul(chosen, weights[:, None, None])
    dependence = weighted_mean(others, chosen)[..., 0].diff()[..., 0]

    peaks = exact_matmul(power.square(), sets)[..., -1] / means[..., -1].square()
    per_block = torch.stack([(log_means[:, -3] - log_means[:, -2]).abs().clamp(max=3), peaks], 1)
    homogeneous = fits.homogeneous[:, :, 1].mean(1, keepdim=True)
    anisotropy, kurtosis = weighted_mean(per_block, homogeneous).unbind(1)
    return {
        **dict(zip(Features._fields, spread.unbind(1), strict=False)),
        "least_spread": (spread[:, :4] - _white_spreads(white, counted.shape[1])).amin(1),
        "dependence": dependence[:, :2].mean(1),
        "coarse_dependence": dependence[:, 2],
        "anisotropy": anisotropy[:, 0],
        "kurtosis": kurtosis[:, 0],
    }


_ridge = constant(lambda: 1e-3 * np.eye(SIDE**2 - 1))
_diagonal_loading = constant(lambda: 1 + 1e-5 * np.eye(SIDE**2 - 1))  # Against rounding.
_is_fine = constant(lambda: (Ring.FINE[0] < RADII[1:]) / (Ring.FINE[0] < RADII).sum())


def of_covariance(coefficients: Tensor, fits: Envelope, weights: Tensor) -> dict[str, Tensor]:
    """The precision matrix's diagonal is 1 over each coefficient's variance given the others."""
    log_power, excess = fits.fitted[:, :, 0].mean(1), fits.excess[:, :, 0].mean(1)
    weights = scalar(excess, EPSILON).addcmul(weights.amin(1), is_near(excess / 2))
    total = weights.sum(1, keepdim=True) * coefficients.shape[1]
    luma = coefficients[..., 1:].sum(1) * (weights / (total * log_power.exp())).sqrt()[..., None]
    own, inverse = _diagonals(luma)
    innovation = -(inverse * _is_fine(luma)).sum(1).log()
    return {"predictability": (own * inverse).log().mean(1), "innovation": innovation}


def _diagonals(rows: Tensor) -> tuple[Tensor, Tensor]:
    covariance = exact_matmul(rows.mT, rows)
    covariance = _ridge(rows).addcmul(covariance, _diagonal_loading(rows))
    inverse = torch.linalg.inv_ex(covariance).inverse
    return covariance.diagonal(0, 1, 2), inverse.diagonal(0, 1, 2).clamp(min=EPSILON)


def of_spectrum(shape: Tensor) -> dict[str, Tensor]:
    """`shape` is `(B, C, 6)`. In grey, the features of chroma are 0."""
    rings, is_colour = shape[..., :4], shape.shape[1] > 1
    slopes = rings[..., :-1] - rings[..., 1:]
    chroma = rings[:, 1:].mean(1) if is_colour else torch.zeros_like(rings[:, 0])
    luma_over_chroma = rings[:, 0] - chroma if is_colour else chroma
    return {
        "middle_slope": slopes[:, 0, spectrum.MIDDLE],
        "upper_slope": slopes[:, 0, spectrum.UPPER],
        "flatness": (slopes[..., spectrum.MIDDLE :].square().sum(2).amin(1) * -20).exp(),
        "direction": (shape[:, 0, 4:].square().sum(1) + 1e-4).sqrt(),
        "is_colour": scalar(shape, is_colour).expand(len(shape)),
        "luma_over_chroma": luma_over_chroma[:, spectrum.MIDDLE],
        "high_luma_over_chroma": luma_over_chroma[:, spectrum.HIGH],
        "chroma_rise": chroma[:, spectrum.LOW] - chroma[:, spectrum.MIDDLE],
        "chroma_slope": chroma[:, spectrum.MIDDLE] - chroma[:, spectrum.HIGH],
    }


def of_coarse_scale(images: Tensor, middle: Tensor) -> dict[str, Tensor]:
    """Under noise there is a picture, whose edges show once the noise is averaged away."""
    small = F.avg_pool2d(images.mean(1), 4)
    sizes = (small - F.avg_pool2d(small, 3, 1, 1, count_include_pad=False)).abs().flatten(1)
    means = torch.stack([sizes, sizes.square()]).mean(2)
    size, power = (means + _no_detail(means)).log()
    return {"edges": power.sub(size, alpha=2) - np.log(np.pi / 2), "coarse_rise": size - middle}


_no_detail = constant(lambda: np.array([[EPSILON**0.5], [EPSILON]]))
