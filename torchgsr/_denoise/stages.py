"""The stages that take images with any noise to components with white noise, and back."""

from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from .._backends.parts import in_parts
from .._core.plan import Stage, unchanged
from .._measure.signal import Signal, Staged
from .._noise import tone
from .._noise.banding import remove_banding
from .._noise.clipping import unclip
from .._noise.levels import Scaled, shading_over, white_level
from .._noise.mosaic import join_sites, split_sites
from .._noise.stabiliser import Stabiliser
from .._noise.whitening import Whitening, assumed_amplitude, correlation_of, leeway_for
from ..ops._colour import Components, channel_levels
from ..ops._device import scalar
from ..ops._statistics import Units, image_means, per_image, within_noise
from ..ops._subspace import Subspace

_STABILISED_MARGIN = 1.06  # Such noise is not quite Gaussian, and would leave specks in flat areas.


def change_only_luma(signal: Signal) -> Staged:
    images = signal.images
    return signal, lambda x: images + (x - images).mean(1, keepdim=True)


def change_only_chroma(signal: Signal) -> Staged:
    images = signal.images
    return signal, lambda x: x - (x - images).mean(1, keepdim=True)


def take_as_white(signal: Signal) -> Staged:
    """One level for each channel stands for the noise. If it is white, nothing is lost."""
    assert signal.noise is not None
    sigma = white_level(signal.images, signal.noise)
    sigma = sigma if signal.sigma is None else sigma * signal.sigma
    return replace(signal, sigma=sigma, noise=None), unchanged


def allow_for_counts(signal: Signal) -> Staged:
    """In a dark band one photon far exceeds σ, so add half a photon to σ, in quadrature."""
    noise = signal.noise
    assert noise is not None
    half = noise.count_size().relu() * (noise.levels[..., 0] + noise.levels[..., -1]) / 4
    levels = (noise.levels.square() + half[..., None].square() + 1e-30).sqrt()
    return replace(signal, noise=noise._replace(levels=levels)), unchanged


def map_shading(signal: Signal) -> Staged:
    """From here on `sigma` is a map, of what the level is multiplied by across the frame."""
    assert signal.noise is not None
    return replace(signal, sigma=shading_over(signal.images, signal.noise)), unchanged


def scale_by_noise(signal: Signal) -> Staged:
    """To units of each channel's typical level. A channel with no noise comes back as it was."""
    images, noise = signal.images, signal.noise
    assert noise is not None
    is_noisy = per_image(torch.cat([noise.levels, noise.banding], 2).any(2))
    y, scaled, unit = Scaled.of(images, noise, signal.dtype)
    shading = None if signal.sigma is None else signal.sigma.to(y.dtype)
    signal = replace(signal, images=y, noise=scaled, sigma=shading)

    def inverse(x: Tensor, y: Tensor, images: Tensor, unit: Tensor) -> Tensor:
        return images.addcmul((x - y).to(unit.dtype), unit)

    return signal, lambda x: in_parts(inverse, x, y, images, unit * is_noisy)


def undo_darkening(signal: Signal) -> Staged:
    """The filter finds the mean of a camera's noisy pixels, which is under the true brightness."""
    return signal, lambda x: in_parts(tone.lifted, x, signal.images, halo=tone.HALO)


def undo_clipping(signal: Signal) -> Staged:
    """The filter finds the mean of clipped pixels, which is too grey. The inverse corrects that."""
    noise = signal.noise
    assert noise is not None
    inverse = partial(unclip, limits=noise.limits, spill=noise.spill)
    return signal, lambda x: in_parts(inverse, x, uses=noise)


def subtract_banding(signal: Signal) -> Staged:
    assert signal.noise is not None
    return signal.with_images(remove_banding(signal.images, signal.noise.banding)), unchanged


@cache  # So that equal periods give equal plans.
def mosaic_banding(period: int) -> Stage:
    def subtract_banding(signal: Signal) -> Staged:
        """The sites in one line of a sensor share its offset."""
        assert signal.noise is not None
        is_split, levels = signal.images.shape[1] > 1, signal.noise.banding[:, :1]
        mosaics = join_sites(signal.images) if is_split else signal.images
        mosaics = remove_banding(mosaics, levels, period)
        return signal.with_images(split_sites(mosaics) if is_split else mosaics), unchanged

    return subtract_banding


def stabilise(signal: Signal) -> Staged:
    """Give the noise a level of 1 at every brightness."""
    stabiliser, stable = _stabilised(signal)
    return stable, lambda x: in_parts(stabiliser.undo, x, uses=stabiliser)


def stabilise_counts(signal: Signal) -> Staged:
    """The same for so few photons that the plain inverse would lose flux."""
    stabiliser, stable = _stabilised(signal)
    return stable, lambda x: stabiliser.without_bias(x, signal.images, signal.observed)


def _stabilised(signal: Signal) -> tuple[Stabiliser, Signal]:
    images, noise = signal.images, signal.noise
    assert noise is not None
    stabiliser = Stabiliser.of(noise.brightness, noise.levels)
    one = scalar(images, 1).expand(len(images), 1, 1, 1, 1)
    sigma = one if signal.sigma is None else signal.sigma
    images = in_parts(stabiliser.apply, images, uses=stabiliser)
    return stabiliser, replace(signal, images=images, sigma=sigma)


def whiten(signal: Signal) -> Staged:
    """Give stabilised noise the same power at every frequency."""
    noise = signal.noise
    assert noise is not None
    correlation = correlation_of(noise.spectrum)
    amplitude = assumed_amplitude(noise.spectrum, leeway_for(noise, correlation))
    if amplitude.shape[1] == 3:
        left = (noise.spectrum[:, 1:] / amplitude[:, 1:].square()).mean((2, 3))
        signal = replace(signal, chroma_share=per_image(left))
    whitening = Whitening.of(amplitude, signal.images)
    # The more the noise is correlated, the more of it lies in blotches.
    return _filtered(replace(signal, coarse_share=(1 + image_means(correlation)) / 2), whitening)


def balance_chroma(signal: Signal) -> Staged:
    """Give stabilised noise that is white already the same power in luma and in chroma."""
    noise, sigma = signal.noise, signal.sigma
    assert noise is not None and sigma is not None
    signal = replace(signal, sigma=_STABILISED_MARGIN * sigma)
    return _filtered(signal, Whitening.flat(noise, signal.images))


def _filtered(signal: Signal, whitening: Whitening) -> Staged:
    images, is_noise = signal.images, signal.observed is None
    by_parts = partial(in_parts, halo=whitening.halo, uses=[whitening.amplitude])
    white = by_parts(whitening.apply, images)

    def inverse(x: Tensor, white: Tensor, images: Tensor) -> Tensor:
        # Only what was removed goes back through the filter, so its borders cost the image nothing.
        return images - whitening.undo(white - x, is_noise)

    return replace(signal, images=white, noise=None), lambda x: by_parts(inverse, x, white, images)


def normalise(signal: Signal) -> Staged:
    """To about -1 to 1. On the way back, no pixel changes by more than its noise can explain."""
    images, sigma = signal.images, signal.sigma
    assert sigma is not None
    units = Units.of(images, signal.dtype)
    y, variance = in_parts(units.apply, images), units.variance(sigma)
    variance = variance if signal.observed is None else variance * signal.observed
    signal = replace(signal, images=y, sigma=None, variance=variance, units=units)

    def inverse(x: Tensor, images: Tensor, sigma: Tensor) -> Tensor:
        # `y` is made again, so that it need not stay in memory.
        return images + within_noise((x - units.apply(images)) * units.scale, sigma)

    return signal, lambda x: in_parts(inverse, x, images, sigma)


def to_components(signal: Signal) -> Staged:
    """Rotate the channels to luma and chromas, or their like, with equal noise in each."""
    y, variance = signal.images, signal.variance
    assert variance is not None
    if variance.shape[1] == 1:
        plain = Components.plain(y)  # It is orthonormal, so the way back needs no copy of `y`.
        return _in_basis(signal, plain)[0], plain.undo
    return _in_basis(signal, Components.whitening(channel_levels(y, variance)))


def to_subspace(signal: Signal) -> Staged:
    """Keep the few spectra that one cube is mixed from. The rest is only noise."""
    y, variance = signal.images, signal.variance
    assert variance is not None
    levels = channel_levels(y, variance) if variance.shape[1] > 1 else y.new_ones(1, y.shape[1])
    components, dropped = Subspace.of(y, levels[0], (variance / per_image(levels) ** 2).mean())
    signal, inverse = _in_basis(signal, components)
    return signal, lambda x: inverse(x) - dropped


def _in_basis(signal: Signal, components: Components) -> Staged:
    y, variance, units = signal.images, signal.variance, signal.units
    assert variance is not None and units is not None
    codes = components.of(y)
    units = replace(units, offset=components.of(units.offset.to(y.dtype)))
    signal = replace(signal, images=codes, variance=components.variance(variance), units=units)

    def inverse(x: Tensor, codes: Tensor, y: Tensor) -> Tensor:
        return y + components.undo(x - codes)

    return signal, lambda x: in_parts(inverse, x, codes, y)
