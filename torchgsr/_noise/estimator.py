"""The noise level of one image, from the spectra of its flattest 8×8 blocks.

Blocks are chosen by their low frequencies and measured by their high ones. In white noise the two
are independent, so the choice does not bias the measure.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._colour import as_grey, dct_matrix, is_grey, mix_channels
from ..ops._device import exact_matmul
from ..ops._statistics import Units, contrast, root

_SIDE = 8
_BLOCKS = 5000  # More would not make the estimate more precise than the image allows.
_FLATTEST = 0.2
_CAMERA_GAIN = 2.3  # From camera noise's coarse frequencies to the white level that removes it.
_TINY = 1e-20


class _Bands(NamedTuple):
    """Mean squares of DCT coefficients, `(C, N)`, by the sum `u + v` of their frequencies."""

    slope: Tensor
    coarse: Tensor
    middle: Tensor
    upper: Tensor
    fine: Tensor
    below_fine: Tensor

    @classmethod
    def of(cls, spectra: Tensor) -> "_Bands":
        index = torch.arange(_SIDE, device=spectra.device)
        frequency = (index[:, None] + index).flatten()
        ranges = (1, 1), (2, 3), (3, 6), (6, 7), (9, 14), (1, 7)
        bands = torch.stack([(frequency >= low) & (frequency <= high) for low, high in ranges], 1)
        return cls(
            *exact_matmul(spectra.square(), bands.to(spectra.dtype) / bands.sum(0)).unbind(-1)
        )


def _ranks(values: Tensor, usable: Tensor) -> Tensor:
    """Each block's place from 0 to 1 among the usable ones. The others come after 1."""
    order = values.detach().where(usable, torch.inf).argsort(stable=True)
    places = torch.arange(len(order), device=order.device)
    return torch.empty_like(order).scatter_(0, order, places) / usable.sum()


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    return (values * chosen).sum(-1) / chosen.sum()


def _sample(image: Tensor) -> Tensor:
    """`(C, N, 64)`. The step is odd, so the blocks do not line up with JPEG's."""
    step = max(int((image[0].numel() / _BLOCKS) ** 0.5) + 1, 2) | 1
    blocks = image.unfold(1, _SIDE, step).unfold(2, _SIDE, step)
    return blocks.reshape(len(image), -1, _SIDE**2)


def _usable(blocks: Tensor) -> Tensor:
    """Clipped and padded blocks have lost their noise. A drawing has no others, so it keeps all."""
    low, high = blocks.amin((1, 2), keepdim=True), blocks.amax((1, 2), keepdim=True)
    inside = torch.minimum(blocks - low, high - blocks).sign_().mean(2, keepdim=True)
    changing = blocks.diff().abs_().amax(0).sign_().mean(1)
    usable = ((inside > 0.9) | (high == low)).all(0)[:, 0] & (changing > 0.5)
    return usable | (usable.float().mean() < 0.05)


def _ramp(value: Tensor, zero_at: float, one_at: float) -> Tensor:
    return ((value - zero_at) / (one_at - zero_at)).clamp(0, 1)


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """The ratio of two amplitudes, given as powers."""
    return root((top + _TINY) / (bottom + _TINY))


def _white_power(fine: Tensor, coarse: Tensor) -> Tensor:
    """Fine texture hides in luma, so where luma's spectrum is not flat the chromas know better."""
    if len(fine) == 1:
        return fine[0]
    luma, chroma = fine[0], fine[1:].mean()
    is_colour = _ramp(_ratio(chroma, luma), 0.005, 0.02)  # Not so in a tinted grey picture.
    distrust = _ramp(_ratio(coarse, luma), 1.15, 1.5) * is_colour
    return torch.maximum(luma, fine.mean()).lerp(chroma, distrust)


def _looks_like_noise(bands: _Bands, flattest: Tensor, usable: Tensor, spread: Tensor) -> Tensor:
    """How sure we are, from 0 to 1, that the flattest blocks hold camera noise and not texture."""
    slope, coarse, fine = (
        _mean(band[0], flattest) for band in (bands.slope, bands.coarse, bands.fine)
    )
    ranks = _ranks(bands.middle[0], usable)
    floor, typical = (_mean(bands.middle[0], ranks < share) for share in (0.04, 0.6))
    is_correlated = _ramp(_ratio(coarse, fine), 2.5, 4.0)
    has_no_white_floor = _ramp(_ratio(_mean(bands.upper[0], flattest), fine), 1.4, 1.8)
    levels_off = _ramp(_ratio(slope, coarse), 1.8, 1.6)  # A scene's spectrum keeps rising.
    is_everywhere = _ramp(_ratio(typical, floor), 2.9, 2.3)
    is_weak = _ramp(_ratio(coarse, len(bands.fine) * spread.square()), 0.7, 0.4)
    return is_correlated * has_no_white_floor * levels_off * is_everywhere * is_weak


def estimate_noise(image: Tensor, white: bool = False) -> Tensor:
    """The `(C,)` levels to denoise a `(C, H, W)` image at. `white` rules out camera noise."""
    if min(image.shape[1:]) < _SIDE:
        return image.new_zeros(len(image))
    if is_grey(image):
        return estimate_noise(as_grey(image), white).expand(len(image))
    blocks, basis = _sample(image), dct_matrix(_SIDE, image)
    units, usable = Units.of(blocks), _usable(blocks.detach())
    blocks = units.apply(blocks)
    spectra = exact_matmul(blocks, torch.kron(basis, basis).mT)
    channels = components = _Bands.of(spectra)
    if len(image) > 1:
        components = _Bands.of(mix_channels(dct_matrix(len(image), image), spectra))

    flattest = _ranks(channels.below_fine.mean(0), usable) < _FLATTEST
    coarse, own = _mean(components.coarse[0], flattest), _mean(channels.fine, flattest)
    power = _white_power(_mean(components.fine, flattest), coarse)
    levels = root(power * own / (own.mean() + _TINY))
    if not white:
        share = _looks_like_noise(components, flattest, usable, contrast(blocks))
        levels = levels.lerp(_CAMERA_GAIN * root(coarse) * (own > 0), share)
    return levels * units.scale
