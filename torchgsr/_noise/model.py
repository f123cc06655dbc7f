"""The noise model that users hold, print, save and pass in place of `sigma`."""

from dataclasses import dataclass, fields
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ..ops._device import read, remembered
from .noise import Noise

Array = NDArray[np.float64]

_ARRAYS = Noise._fields[:-1]
UNSURE = 0.6  # A confidence that is worth a warning.
_NOTABLE = 1.2  # A smaller ratio between levels, or between frequencies, is not printed.


@dataclass(frozen=True, eq=False, repr=False)
class NoiseModel:
    """What the noise of a camera or a detector is like. Pass it wherever `sigma` is accepted.

    Get one from `estimate_noise`, `poisson_gaussian` or `from_spectrum`. It is in the units of the
    images that it describes. One channel stands for any number with independent noise.

    Attributes:
        brightness: `(C, K)`, rising: the values at which the level is given.
        levels: `(C, K)`: a pixel's standard deviation there. The variance is linear in between.
        spectrum: `(C, h, w)`: power at the frequencies of `numpy.fft.fft2`, 1 on average. Three
            channels are luma and two chromas here.
        limits: `(C, 2)`: the values at which shadows and highlights are clipped.
        spill: `(C, 2)`: the standard deviation that the noise had at each limit before it was
            clipped, from which the clipping bias is undone. 0 says that nothing was clipped.
        banding: `(C, 2)`: the standard deviation of each row's and of each column's offset.
        leeway: `(C,)`: regularises whitening, which adds up to this share of the mean power at each
            frequency, and filters harder. 0 marks an exact `spectrum`, and is whitened as 0.3 is.
        is_mosaic: Whether the channels are the four sites of a raw Bayer image.
        shading: `(C, h, w)`: a factor on the level, which is stretched over the whole frame.
        confidence: From 0 to 1: how sure the measurement is that it told noise from texture.

    Examples:
        >>> detector = torchgsr.NoiseModel.poisson_gaussian(gain=4)
        >>> round(float(detector.level(100)[0]))
        20
    """

    brightness: Array
    levels: Array
    spectrum: Array
    limits: Array
    spill: Array
    banding: Array
    leeway: Array
    is_mosaic: bool = False
    shading: Array | None = None
    confidence: float = 1.0

    def __post_init__(self) -> None:
        if self.shading is None:
            object.__setattr__(self, "shading", np.ones((*np.shape(self.levels)[:1], 1, 1)))
        if not 0 <= self.confidence <= 1:
            raise ValueError(f"confidence must be from 0 to 1, got {self.confidence!r}")
        for name in _ARRAYS:
            array = np.array(getattr(self, name), dtype=np.float64)
            array.flags.writeable = False
            object.__setattr__(self, name, array)
            is_negative = name not in ("brightness", "limits") and (array < 0).any()
            if is_negative or not np.isfinite(array).all():
                raise ValueError(
                    f"a NoiseModel's {name} must be finite, and no level or power negative"
                )
        shapes = {name: getattr(self, name).shape for name in _ARRAYS}
        channels = self.levels.shape[:1]
        if not (
            self.levels.ndim == 2
            and self.brightness.shape == self.levels.shape
            and self.levels.shape[1] > 1
            and self.spectrum.shape[:-2] == self.leeway.shape == shapes["shading"][:-2] == channels
            and self.limits.shape == self.spill.shape == self.banding.shape == (*channels, 2)
        ):
            raise ValueError(f"the shapes {shapes} make no NoiseModel; see its attributes")
        # Tensors are what a compiled graph can take, and their copies on devices are kept.
        arrays = *(getattr(self, name) for name in _ARRAYS), np.full(channels, self.confidence)
        tensors = Noise(*(torch.from_numpy(array[None].astype(np.float64)) for array in arrays))
        vars(self).update(_tensors=tensors, _kept={})

    @classmethod
    def poisson_gaussian(
        cls, gain: ArrayLike, sigma: ArrayLike = 0.0, offset: ArrayLike = 0.0
    ) -> "NoiseModel":
        """A detector that gives `gain·photons + offset`, plus Gaussian read noise.

        Each argument is a number, or one for each channel.

        Args:
            gain: The image's units for one photon: 1 for counts.
            sigma: The read noise's standard deviation, in the image's units.
            offset: The value of black.
        """
        given = np.broadcast_arrays(*np.atleast_1d(*map(_as_array, (gain, sigma, offset))))
        gains, read, black = given
        if gains.ndim > 1 or not np.isfinite(given).all() or min(gains.min(), read.min()) < 0:
            raise ValueError(
                "gain and sigma must be 0 or more and offset finite, each a number or one for each "
                f"channel; got {gain!r}, {sigma!r} and {offset!r}"
            )
        span = 4 * np.divide(gains**2 + read**2, gains, out=np.ones_like(gains), where=gains > 0)
        levels = np.stack([read, np.sqrt(read**2 + gains * span)], 1)
        brightness = np.stack([black, black + span], 1)
        return cls._unclipped(brightness, levels, np.ones((len(gains), 1, 1)))

    @classmethod
    def from_spectrum(cls, psd: ArrayLike) -> "NoiseModel":
        """Correlated noise that is the same at every brightness.

        Args:
            psd: `(H, W)` or `(H, W, C)`, as bm3d's `sigma_psd`: the expected `abs(fft2(noise))**2`
                of `H×W` pixels. White noise of level σ has `σ²·H·W` everywhere. The images may
                have another size.
        """
        power = _as_array(psd)
        is_power = power.size and np.all(np.isfinite(power) & (power >= 0))
        if power.ndim not in (2, 3) or not is_power:
            raise ValueError(
                "psd must be (H, W) or (H, W, C), finite and not negative, "
                f"got shape {power.shape}; "
                "pass the level of white noise as sigma itself"
            )
        power = np.atleast_3d(power).transpose(2, 0, 1)
        mean = power.mean((1, 2), keepdims=True)
        is_flat = np.ptp(power, axis=(1, 2), keepdims=True) <= 1e-6 * mean
        shapes = np.divide(power, mean, out=np.ones_like(power), where=~is_flat)
        if len(shapes) == 3:  # Luma and chromas each mix all three.
            shapes[:] = shapes.mean(0)
        levels = np.sqrt(mean[:, 0] / power[0].size).repeat(2, 1)
        return cls._unclipped(levels * [0, 1], levels, shapes)

    @classmethod
    def _unclipped(cls, brightness: Array, levels: Array, spectrum: Array) -> "NoiseModel":
        none = np.zeros((len(levels), 2))
        return cls(brightness, levels, spectrum, none, none, none, none[:, 0])

    @classmethod
    def _of(cls, noise: Noise, is_mosaic: bool) -> "NoiseModel":
        *arrays, shading, confidence = (read(one[0]) for one in noise)
        shading = shading if np.ptp(shading) else None
        return cls(*arrays, is_mosaic, shading, min(confidence))  # type: ignore[call-arg]

    @property
    def _is_estimate(self) -> bool:
        """Whether it was measured in an image. One that was stated exactly has no leeway."""
        return bool(self.leeway.any())

    def _for(self, images: Tensor) -> Noise:
        """For each of `(B, C, D, H, W)` images."""
        kept, tensors = vars(self)["_kept"], vars(self)["_tensors"]
        moved = (remembered(kept, n, images, lambda one=one: one) for n, one in enumerate(tensors))
        return Noise(*(one.expand(*images.shape[:2], *one.shape[2:]) for one in moved))

    def level(self, brightness: ArrayLike) -> Array:
        """The standard deviation at these values, with an axis for the channels in front."""
        values, found = _as_array(brightness), []
        for knots, variance in zip(self.brightness, self.levels**2, strict=True):
            rise = max(variance[-1] - variance[-2], 0)
            slope = rise / (knots[-1] - knots[-2]) if rise and knots[-1] > knots[-2] else 0
            found.append(np.interp(values, knots, variance) + slope * (values - knots[-1]).clip(0))
        return np.sqrt(found)

    def __str__(self) -> str:
        # A measured curve goes on past the brightest pixel.
        is_measured = self.limits[:, 1:] > self.limits[:, :1]
        brightness = np.minimum(self.brightness, np.where(is_measured, self.limits[:, 1:], np.inf))
        levels = np.sqrt(list(map(np.interp, brightness, self.brightness, self.levels**2)))
        low, high = (np.sqrt(np.mean(end**2)) for end in (levels.min(1), levels.max(1)))
        sureness = f"{self.confidence:.0%} sure"
        if not (high or self.banding.any()):
            return f"no noise, {sureness}"
        is_correlated = np.any(self.spectrum.max((1, 2)) > _NOTABLE * self.spectrum.mean((1, 2)))
        level = f"{(low + high) / 2:.3g}"
        if high > _NOTABLE * low:
            first, last = brightness[:, 0].mean(), brightness[:, -1].mean()
            level = f"{low:.3g} to {high:.3g} over brightness {first:.4g} to {last:.4g}"
        words = [f"{'correlated' if is_correlated else 'white'} noise of level {level}"]
        words += compress(("clipped shadows", "clipped highlights"), map(any, self.spill.T))
        lines = zip(("row", "column"), self.banding.mean(0), strict=True)
        words += [f"{line} banding of {size:.3g}" for line, size in lines if size]
        shading = np.asarray(self.shading)
        if shading.max() > _NOTABLE * shading.min():
            words.append(f"{shading.min():.2g} to {shading.max():.2g} times that across the frame")
        return ", ".join([*words, *["in a Bayer mosaic"] * self.is_mosaic, sureness])

    def __repr__(self) -> str:
        return f"NoiseModel({self})"

    def __reduce__(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))
        return NoiseModel, tuple(np.asarray(value).tolist() for value in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, NoiseModel) and self.__reduce__() == other.__reduce__()

    def __hash__(self) -> int:
        return hash(tuple(self.levels.flat))


NoiseModel.__module__ = "torchgsr"  # So that saved models name no private path.


def _as_array(values: Any) -> Array:
    return np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values, np.float64)
