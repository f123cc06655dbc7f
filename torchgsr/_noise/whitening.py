"""A linear filter that turns stabilised noise of a known spectrum into white noise of level 1."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.parts import channel_by_channel
from ..ops._colour import Components
from ..ops._convolution import Convolution, fast_length
from ..ops._device import constant
from .noise import Noise

_BORDER = 16
_LOG_MARGIN = math.log(1.5) / 0.68  # Never tune this: it is part of what a saved `leeway` means.
_DEFAULT_LEEWAY = 0.3  # Even an exact spectrum, with a leeway of 0, needs regularising.
_HIGHEST_POWER = 8.0  # White noise of level 1 exceeds it at one frequency in 3000.


def peak_of(spectrum: Tensor) -> Tensor:
    """`(B, C)`: the highest power over the mean."""
    power = spectrum.flatten(2)
    return power.amax(2) / power.mean(2)


def correlation_of(spectrum: Tensor) -> Tensor:
    """`(B, C)`: from 0 for white noise to 1 for clearly correlated noise."""
    return peak_of(spectrum).log().clamp(0, 1)


def leeway_for(noise: Noise, correlation: Tensor) -> Tensor:
    """`(B, C)`. The filter's regularisation, which it needs even if the spectrum is exact."""
    return torch.nn.functional.threshold(noise.leeway, 0, _DEFAULT_LEEWAY) * correlation


def margin_for(leeway: Tensor) -> Tensor:
    """The factor on the level that correlated noise is filtered at. It grows with `leeway`."""
    return (_LOG_MARGIN * leeway).exp()


def assumed_amplitude(spectrum: Tensor, leeway: Tensor) -> Tensor:
    """What whitening divides by: the spectrum's root, with its regularisation and its margin."""
    leeway = leeway[..., None, None]
    return spectrum.addcmul(leeway, spectrum.mean((2, 3), keepdim=True)).sqrt() * margin_for(leeway)


def luma_and_chromas(images: Tensor) -> Components:
    return Components.plain(images) if images.shape[1] == 3 else Components()


class Whitening(NamedTuple):
    components: Components
    amplitude: Tensor  # (B, C, h, w), at an FFT's frequencies.
    gains: dict[tuple[int, ...], Tensor]  # That amplitude for each size of image that it has met.

    @classmethod
    def flat(cls, noise: Noise, images: Tensor) -> "Whitening":
        """For noise that is white already, but may differ between luma and chromas."""
        return cls.of(noise.spectrum[..., :1, :1].sqrt(), images)

    @classmethod
    def of(cls, amplitude: Tensor, images: Tensor) -> "Whitening":
        return cls(luma_and_chromas(images), amplitude, {})

    @property
    def halo(self) -> int:
        """In pixels. Next to nothing of the filter lies farther out than its spectrum is long."""
        side = max(self.amplitude.shape[-2:])
        return 0 if side == 1 else -(-side // _BORDER) * _BORDER

    def apply(self, images: Tensor) -> Tensor:
        return self._filter(images, 1 / self._gain(images))

    def undo(self, images: Tensor, is_noise: bool = False) -> Tensor:
        """If `images` should be pure noise, drop the peaks in their spectrum: they are texture."""
        return self._filter(images, self._gain(images), is_noise)

    def _gain(self, images: Tensor) -> Tensor:
        if not self.halo:
            return self.amplitude[:, :, None]
        if (size := tuple(padded_size(images))) not in self.gains:
            self.gains[size] = on_padded_grid(self.amplitude, images)
        return self.gains[size]

    def _filter(self, images: Tensor, gain: Tensor, without_peaks: bool = False) -> Tensor:
        images = self.components.of(images)
        if not self.halo:
            return self.components.undo(images * gain)
        convolve = partial(_convolve, without_peaks=without_peaks)
        gain = gain.expand(-1, images.shape[1], -1, -1, -1)
        return self.components.undo(channel_by_channel(convolve, images, gain))


def _convolve(images: Tensor, gain: Tensor, without_peaks: bool) -> Tensor:
    size, (height, width) = padded_size(images), images.shape[-2:]
    mirror = Convolution(images.new_empty(size[0] - height + 1, size[1] - width + 1), 1, False)
    spectrum = torch.fft.rfft2(mirror.pad(images))
    if without_peaks:
        power = spectrum.real.square().addcmul(spectrum.imag, spectrum.imag)
        gain = gain / (power / (_HIGHEST_POWER * size[0] * size[1])).clamp(min=1)
    return mirror.crop(torch.fft.irfft2(spectrum * gain, size))


def padded_size(images: Tensor) -> list[int]:
    return [fast_length(side + 2 * _BORDER) for side in images.shape[-2:]]


def on_padded_grid(spectrum: Tensor, images: Tensor) -> Tensor:
    """From `(B, C, h, w)` to the frequencies of a real FFT of the padded `images`."""
    height, width = padded_size(images)
    return _resample(_resample(spectrum, 3, width, width // 2 + 1), 2, height, height)[:, :, None]


@constant
def _places(known: int, length: int, count: int) -> np.ndarray:
    return (np.arange(count) * known // length + np.arange(2)[:, None]) % known


_fractions = constant(lambda known, length, count: np.arange(count) * known % length / length)


def _resample(values: Tensor, dim: int, length: int, count: int) -> Tensor:
    """The first `count` of `length` frequencies, by periodic linear interpolation."""
    sizes = values.shape[dim], length, count
    lower, upper = (values.index_select(dim, one) for one in _places(values, *sizes))
    share = _fractions(values, *sizes)
    return lower.lerp(upper, share if dim == 3 else share[:, None])
