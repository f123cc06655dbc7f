"""A linear filter that turns stabilised noise of a known spectrum into white noise of level 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops._colour import Components
from ..ops._convolution import Convolution, fast_length
from ..ops._statistics import per_image
from . import fitted
from .profile import Profile

_BORDER = 16
_HIGHEST_POWER = 8.0  # White noise of level 1 exceeds it at one frequency in 3000.


def colour_of(spectrum: Tensor) -> Tensor:
    """`(B, C)`: from 0 for white noise to 1 for clearly correlated noise."""
    power = spectrum.flatten(2)
    return (power.amax(2) / power.mean(2)).log().clamp(0, 1)


class Whitening(NamedTuple):
    components: Components
    amplitude: Tensor  # (B, C, 1, h, w), at the frequencies of a padded FFT; or one a component.

    @classmethod
    def of(cls, profile: Profile, images: Tensor, is_flat: bool) -> "Whitening":
        spectrum = profile.spectrum
        components = Components.plain(images) if images.shape[1] == 3 else Components()
        if is_flat:
            return cls(components, per_image(spectrum[..., 0, 0].sqrt()))
        colour, mean = colour_of(spectrum)[..., None, None], spectrum.mean((2, 3), keepdim=True)
        leeway = profile.leeway[..., None, None] * colour
        margin = fitted.CORRELATED_MARGIN ** (leeway / fitted.LEEWAY)  # Less for a known spectrum.
        amplitude = (spectrum + leeway * mean).sqrt() * margin
        height, width = _padded_size(images)
        amplitude = _resample(_resample(amplitude, 2, height, height), 3, width, width // 2 + 1)
        return cls(components, amplitude[:, :, None])

    def apply(self, images: Tensor) -> Tensor:
        return self._filter(images, 1 / self.amplitude)

    def undo(self, images: Tensor, is_noise: bool = False) -> Tensor:
        """What `is_noise` loses the peaks that no noise has in its spectrum, such as a weave's."""
        return self._filter(images, self.amplitude, is_noise)

    def _filter(self, images: Tensor, gain: Tensor, without_peaks: bool = False) -> Tensor:
        images, (height, width) = self.components.of(images), images.shape[-2:]
        if gain.shape[-2:] == (1, 1):
            return self.components.undo(images * gain)
        size = _padded_size(images)
        mirror = Convolution(images.new_empty(size[0] - height + 1, size[1] - width + 1), 1, False)
        spectrum = torch.fft.rfft2(mirror.pad(images))
        if without_peaks:
            power = torch.view_as_real(spectrum).square().sum(-1) / (size[0] * size[1])
            gain = gain * (power / _HIGHEST_POWER).clamp(min=1).reciprocal()
        return self.components.undo(mirror.crop(torch.fft.irfft2(spectrum * gain, size)))


def _padded_size(images: Tensor) -> list[int]:
    return [fast_length(side + 2 * _BORDER) for side in images.shape[-2:]]


def _resample(values: Tensor, dim: int, length: int, count: int) -> Tensor:
    """The first `count` of `length` frequencies, by periodic linear interpolation."""
    places = torch.arange(count, device=values.device) * values.shape[dim]
    lower, upper = (
        values.index_select(dim, (places // length + i) % values.shape[dim]) for i in (0, 1)
    )
    share = (places % length).to(values.dtype) / length
    return lower.lerp(upper, share if dim == 3 else share[:, None])
