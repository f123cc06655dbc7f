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
from .._noise.model import NoiseModel
from .._recording.recorder import recording
from .._settings import Settings
from ..ops._device import has_values, widened, without_autocast
from .fixed_camera_noise import of_fixed_camera
from .noise_statistics import STEP, NoiseStatistics, of_known_noise

_PROBED_VALUES, _MOST_PROBES = 2**18, 16  # Small images get more probes.
_FOR_SPARSE_PROBES = 4  # Times as many values.
# The error of `fast` over its divergence, and that ratio's standard deviation. For an ideal
# filter it is 1, by Tweedie's formula. From benchmarks/tuning/divergence.py.
_ERROR_OVER_DIVERGENCE, _RELATIVE_STD = 1.19, 0.30
_NEGLIGIBLE = 0.01  # Of the estimate.
_MOST_BIAS = 0.15  # Of the estimate, which is 0.6 dB.
_LEAST_FRAMES = 8
_PILED = 3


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

    def on(self, images: Tensor) -> Tensor:
        quiet = replace(self.context, observer=Observer())
        return denoise(self.given.with_images(images), quiet, inpaint)

    def by_fast(self) -> "Denoising":
        """This call redone with `fast`. A correction from it is the same for all settings."""
        context = replace(self.context, settings=Settings("fast"), kept_decisions={})
        fast = self._replace(context=context, stored_as=self.result.dtype)
        return fast._replace(result=fast.on(self.given.images))

    def mean(self, values: Tensor) -> float:
        """Over the pixels that were filtered. For a complex image, its two parts add up."""
        mask = self.given.colour_mask().expand_as(self.given.images)
        return (1 + self.given.is_complex) * float(widened(values.expand_as(mask)[mask]).mean())


def estimate_risk(call: Denoising, noise: object) -> Risk | str:
    """The estimate, or the reason why none would be honest. `noise` is the report's."""
    quiet = warnings.catch_warnings(action="ignore")
    device = call.result.device
    with quiet, recording(None), torch.no_grad(), torch_on_one_thread(), without_autocast(device):
        call = call._replace(given=call.given.filled())
        if reason := _obstacle(call.given):
            return reason
        if _is_known(call.given):
            return _estimate(call, call, None, of_known_noise(call.given))
        # Fix the model, or each probe would be measured anew.
        fixed = call._replace(given=replace(call.given, model=noise))  # type: ignore[arg-type]
        fixed = fixed._replace(result=fixed.on(call.given.images))
        fast = fixed.by_fast()
        found = of_fixed_camera(call.given.images, fast.result)
        return _estimate(call, fixed, fast, found) if found else "too much of the clip moves"


def _is_known(given: Signal) -> bool:
    """A measured variance is a few per cent wrong, which is as large as the error itself."""
    return given.sigma is not None or (given.model is not None and not given.model._is_estimate)


def _obstacle(given: Signal) -> str | None:
    model = given.model
    if not has_values(given.images):
        return "the tensor has no values"
    if given.hot_pixels:
        return "hot pixels are no part of the noise's model"
    if given.content != "image" and any(map(has_repeats, find_runs(given))):
        return "some planes repeat, noise and all"
    if _is_known(given):
        return None if model is None else _obstacle_in(model, given.images.shape[1])
    if given.content != "video" or given.images.shape[2] < _LEAST_FRAMES:
        return "the noise was measured, which is not exact enough; pass sigma if you know it"
    if len(given.images) > 1:
        return "each clip of a batch has noise of its own; explain one at a time"
    if not (clip := Stack(given)).camera.is_fixed or clip.has_frozen_noise:
        return "the noise was measured, and the frames are not fresh views from a fixed camera"
    return None


def _obstacle_in(model: NoiseModel, channels: int) -> str | None:
    if model.spill.any() or model.banding.any() or model.is_mosaic:
        return "the model has clipping, banding or a mosaic"
    return None if len(model.levels) in (1, channels) else "the model leaves a channel out"


def _estimate(
    call: Denoising, probed: Denoising, fast: Denoising | None, noise: NoiseStatistics
) -> Risk | str:
    """`fast` is `probed.by_fast()`, if the caller has it already."""
    y, error = call.given.images, _stein(call, noise, divergence_of(probed, noise))
    standard_error = (1 + call.given.is_complex) * noise.standard_error
    if standard_error > _NEGLIGIBLE * error:
        excess, standard_error = _excess_of_noise(fast or probed.by_fast(), noise, standard_error)
        error -= excess
    if not (variance := call.mean(noise.variance)):
        return Risk(0.0, 0.0, 0.0)
    if noise.bias > _MOST_BIAS * max(error, 0):
        return "the frames differ by more than fresh noise, so its level is not known exactly"
    clipped = _is_known(call.given) * call.mean(noise.variance * _is_clipped(y))
    if clipped > _MOST_BIAS / 2 * abs(error):
        return "the image is clipped or padded, which leaves it less noise than was given"
    if not standard_error < error < math.inf:
        overstated = ", or less noise than was given" * _is_known(call.given)
        return f"there are too few pixels for so small an error{overstated}"
    return Risk(error, math.hypot(standard_error, noise.bias), variance)


def divergence_of(call: Denoising, noise: NoiseStatistics) -> float:
    """It is multiplied by the variance. All settings get the same probes, so that they compare."""
    y, x, generator = call.given.images, call.result, torch.Generator().manual_seed(0)
    wanted = _PROBED_VALUES * (_FOR_SPARSE_PROBES if noise.is_sparse else 1)
    count = min(math.ceil(wanted / y.numel()), _MOST_PROBES)
    probes = (noise.probe(generator) for _ in range(count))
    return sum(call.mean(widened(one) * (call.on(y + one) - x)) for one in probes) / count / STEP**2


def _stein(call: Denoising, noise: NoiseStatistics, divergence: float) -> float:
    x = call.result if call.stored_as.is_complex else cast_like(call.result, call.stored_as)
    removed = call.mean((widened(x) - call.given.images).square())
    return removed - call.mean(noise.variance) + 2 * divergence


def _excess_of_noise(
    fast: Denoising, noise: NoiseStatistics, standard_error: float
) -> tuple[float, float]:
    """How much more power this draw of the noise has than the average; and its standard error.

    Stein's estimate takes that excess for error, which matters in a small or smooth picture. But
    the divergence alone gives a second, rough estimate, and the two are weighed by their variances.
    """
    divergence = divergence_of(fast, noise)
    error, rough = _stein(fast, noise, divergence), _ERROR_OVER_DIVERGENCE * divergence
    weight = standard_error**2 / (
        standard_error**2 + (_RELATIVE_STD * max(rough, (rough + error) / 2)) ** 2 + 1e-300
    )
    excess = max(min(weight * (error - rough), 3 * standard_error), -3 * standard_error)
    return excess, standard_error * (1 - weight) ** 0.5


def _is_clipped(images: Tensor) -> Tensor:
    """The pixels at an image's least or greatest value, if far more lie there than at the next."""
    flat, clipped = images.flatten(1), torch.zeros_like(images, dtype=torch.bool)
    for values in flat, -flat:
        is_last = values == values.amax(1, keepdim=True)
        is_next = values == values.masked_fill(is_last, -math.inf).amax(1, keepdim=True)
        is_piled = is_last.sum(1, keepdim=True) > _PILED * is_next.sum(1, keepdim=True)
        clipped |= (is_last & is_piled).view_as(images)
    return clipped
