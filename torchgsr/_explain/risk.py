"""The error of a denoised image, with no truth: Stein's unbiased risk estimate (Stein, 1981).

For a filter `f` and noise of covariance `Σ`, the mean squared error is expected to be

    ‖f(y) - y‖²/N - trace(Σ)/N + 2·trace(Σ·∂f/∂y)/N

The last trace, the divergence, comes from finite differences along random probes (Ramani, Blu and
Unser, 2008). Autograd holds the groups fixed, so it would miss that the noise also chose them.
"""

import math
import warnings
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.context import Context
from .._core.observer import Observer
from .._denoise.denoising import denoise
from .._denoise.stack_measurements import Stack
from .._inpaint.inpainting import inpaint
from .._inputs.dtypes import cast_like
from .._measure.frame_pairs import find_runs, has_repeats
from .._measure.signal import Signal
from .._recording.recorder import recording
from .._settings import Settings
from ..ops._device import has_values, without_autocast
from .noise_statistics import STEP, NoiseStatistics, of_fixed_camera, of_known_noise

_PROBED_VALUES, _MOST_PROBES = 2**18, 16  # Small images get more probes.
_FOR_SPARSE_PROBES = 4  # Times as many values.
# The error of `fast` over its divergence, and the relative spread of that ratio. For an ideal
# filter it is 1, by Tweedie's formula. From benchmarks/tuning/divergence.py.
_ERROR_OVER_DIVERGENCE, _SPREAD = 1.17, 0.33
_NEGLIGIBLE = 0.01  # Of the estimate.
_MOST_BIAS = 0.15  # Of the estimate, which is 0.6 dB.
_LEAST_FRAMES = 8


class Risk(NamedTuple):
    error: float  # The mean square, in the image's own units.
    margin: float  # Its standard error.
    noise: float  # The input's mean squared error.


class Denoising(NamedTuple):
    """A call, and the means to repeat it."""

    given: Signal
    result: Tensor
    context: Context
    stored_as: torch.dtype

    @classmethod
    def of(
        cls, given: Signal, result: Tensor, context: Context, stored_as: torch.dtype
    ) -> "Denoising":
        """It takes copies, since the user may change the input or the result in place."""
        sigma = None if given.sigma is None else given.sigma.detach().clone()
        given = replace(given, images=given.images.detach().clone(), sigma=sigma)
        return cls(given, result.detach().clone(), context, stored_as)

    def on(self, images: Tensor) -> Tensor:
        quiet = replace(self.context, observer=Observer())
        return denoise(self.given.with_images(images), quiet, inpaint)

    def by_fast(self) -> "Denoising":
        """The same for any settings, so what is learnt from it cannot change their ranking."""
        context = replace(self.context, settings=Settings("fast"), kept_decisions={})
        fast = self._replace(context=context, stored_as=self.result.dtype)
        return fast._replace(result=fast.on(self.given.images))

    def mean(self, values: Tensor) -> float:
        """Over the pixels that were filtered. For a complex image, its two parts add up."""
        given = self.given
        counted = torch.ones_like(given.images, dtype=torch.bool)
        for image, has_alpha in enumerate(given.has_alpha):
            counted[image, -1] = not has_alpha
        counted = counted if given.observed is None else counted & given.observed
        return (1 + given.is_complex) * float(values.expand_as(counted)[counted].double().mean())


def estimate_risk(call: Denoising, noise: object) -> Risk | str:
    """The estimate, or the reason why none would be honest. `noise` is the report's."""
    quiet = warnings.catch_warnings(action="ignore")
    device = call.result.device
    with quiet, recording(None), torch.no_grad(), torch_on_one_thread(), without_autocast(device):
        call = call._replace(given=call.given.filled())
        if reason := _obstacle(call.given):
            return reason
        if _is_known(call.given):
            return _estimate(call, call, of_known_noise(call.given))
        # A probe must not change the model. It would, as by making counts fractional.
        fixed = call._replace(given=replace(call.given, model=noise))  # type: ignore[arg-type]
        fixed = fixed._replace(result=fixed.on(call.given.images))
        return _estimate(call, fixed, of_fixed_camera(call.given.images, fixed.by_fast().result))


def _is_known(given: Signal) -> bool:
    """A measured level is some per cent off, and the error is only some per cent of the noise."""
    return given.sigma is not None or (given.model is not None and not given.model.leeway.any())


def _obstacle(given: Signal) -> str | None:
    model = given.model
    if not has_values(given.images) or given.hot_pixels:
        return "hot pixels are no part of the noise's model"
    if given.content != "image" and any(map(has_repeats, find_runs(given))):
        return "some planes repeat, noise and all"
    if _is_known(given):
        is_plain = model is None or not (
            model.spill.any() or model.banding.any() or model.is_mosaic
        )
        return None if is_plain else "the model has clipping, banding or a mosaic"
    if given.content != "video" or given.images.shape[2] < _LEAST_FRAMES:
        return "the noise was measured, which is not exact enough; pass sigma if you know it"
    if len(given.images) > 1:
        return "each clip of a batch has noise of its own; explain one at a time"
    if not (clip := Stack(given)).camera.is_fixed or clip.has_frozen_noise:
        return "the noise was measured, and the frames are not fresh views from a fixed camera"
    return None


def _estimate(call: Denoising, probed: Denoising, noise: NoiseStatistics) -> Risk | str:
    y, error = call.given.images, _stein(call, noise, divergence_of(probed, noise))
    chance = (1 + call.given.is_complex) * noise.chance
    if chance > _NEGLIGIBLE * error:
        excess, chance = _excess_of_noise(probed.by_fast(), noise, chance)
        error -= excess
    if not (variance := call.mean(noise.variance)):
        return Risk(0.0, 0.0, 0.0)
    if noise.bias > _MOST_BIAS * max(error, 0):
        return "the frames differ by more than fresh noise, so its level is not known exactly"
    clipped = _is_known(call.given) * call.mean(noise.variance * _is_extreme(y))
    if clipped > _MOST_BIAS / 2 * abs(error):
        return "the image is clipped, which leaves it less noise than was given"
    if not chance < error < math.inf:
        return "the image has less noise than was given, or too few pixels"
    return Risk(error, math.hypot(chance, noise.bias), variance)


def divergence_of(call: Denoising, noise: NoiseStatistics) -> float:
    """Times the variance. All calls on one image get the same probes, so that they compare."""
    y, x, generator = call.given.images, call.result, torch.Generator().manual_seed(0)
    wanted = _PROBED_VALUES * (_FOR_SPARSE_PROBES if noise.is_sparse else 1)
    count = min(math.ceil(wanted / y.numel()), _MOST_PROBES)
    probes = (noise.probe(generator) for _ in range(count))
    return sum(call.mean(one.double() * (call.on(y + one) - x)) for one in probes) / count / STEP**2


def _stein(call: Denoising, noise: NoiseStatistics, divergence: float) -> float:
    x = call.result if call.stored_as.is_complex else cast_like(call.result, call.stored_as)
    removed = call.mean((x.double() - call.given.images).square())
    return removed - call.mean(noise.variance) + 2 * divergence


def _excess_of_noise(fast: Denoising, noise: NoiseStatistics, chance: float) -> tuple[float, float]:
    """How much more power this draw of the noise has than the average; and its standard error.

    Stein's estimate takes that excess for error, which matters in a small or smooth picture. But
    the divergence alone gives a second, rough estimate, and the two are weighed by their variances.
    """
    divergence = divergence_of(fast, noise)
    error, rough = _stein(fast, noise, divergence), _ERROR_OVER_DIVERGENCE * divergence
    weight = chance**2 / (chance**2 + (_SPREAD * max(rough, (rough + error) / 2)) ** 2 + 1e-300)
    excess = max(min(weight * (error - rough), 3 * chance), -3 * chance)
    return excess, chance * (1 - weight) ** 0.5


def _is_extreme(images: Tensor) -> Tensor:
    """The pixels at an image's least or greatest value, if more than one has it."""
    ends = (images == end.view(-1, 1, 1, 1, 1) for end in images.flatten(1).aminmax(dim=1))
    low, high = (one & (one.sum((1, 2, 3, 4), keepdim=True) > images.shape[1]) for one in ends)
    return low | high
