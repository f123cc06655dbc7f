"""Checks on the values of an image and its σ, for one wait on the device."""

import math
from itertools import compress
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._noise.estimator import measure_noise
from .._noise.levels import white_level
from .._noise.model import NoiseModel
from ..ops._device import has_values, read, read_together
from ..ops._pyramid import blank_holes, exclude
from .dtypes import check_finite
from .warning import warn

FILL_HINT = (
    "; fill them with torchgsr.inpaint, using a mask that is zero there, or leave them out with "
    "numpy.ma.masked_invalid"
)

FAR_FROM_THE_REST = 1e4  # In the other values' range.
_FAR_FROM_THE_NOISE = 1e6  # In σ. Nearer, an outlier does the rest no harm.
_OTHER_UNITS = 60  # Between two images' greatest values. Floats, 8 bits and 16 are 255 apart.


class Inspector(Protocol):
    """A further look at the values, which shares their wait for the device."""

    def measure(self, pixels: Tensor) -> list[Tensor]: ...

    def least_range(self, measured: list[np.ndarray]) -> float:
        """No image's values span less than this, once its two extremes are left out."""

    def interpret(self, pixels: Tensor, measured: list[np.ndarray]) -> Tensor | None:
        """The pixels that hold no data, if there are any."""


def check_values(
    pixels: Tensor,
    sigma: Any,
    observed: Tensor | None = None,
    hint: str = FILL_HINT,
    nan_is_missing: bool | None = False,
    inspector: Inspector | None = None,
) -> Tensor | None:
    """Raise for what is not finite, and warn of a likely mistake.

    Returns `observed`, less the pixels that hold no data. If `nan_is_missing` is `None`, areas of
    NaN are no-data, and NaNs that all lie alone are an error, as they more often come from a bug.
    """
    if not (has_values(pixels) and pixels.numel()):
        return observed
    plain = pixels.detach() if observed is None else blank_holes(pixels.detach(), observed)
    is_given = isinstance(sigma, Tensor)
    ends = [*torch.aminmax(plain), *(torch.aminmax(sigma.detach()) if is_given else ())]
    found, *measured = read_together(
        torch.stack(ends), *(inspector.measure(plain) if inspector else ())
    )
    low, high, *others = found.tolist()
    if is_given:
        check_level_range(sigma, *others[:2])
    if not (math.isfinite(low) and math.isfinite(high)):
        is_nan = plain.isnan()
        may_be_missing = nan_is_missing is not False and is_nan.any()
        if not (may_be_missing and (nan_is_missing or _has_areas(is_nan))):
            check_finite(plain, hint=hint)
        return check_values(pixels, sigma, exclude(is_nan, observed), hint, inspector=inspector)
    level = others[1] if is_given else None
    if level is not None:
        may_be_far = high - low > _FAR_FROM_THE_NOISE * level > 0
    else:
        may_be_far = not inspector or high - low > FAR_FROM_THE_REST * inspector.least_range(
            measured
        )
    far = FarValues.of(plain) if may_be_far else None
    flags = read(torch.stack(far.flags)) if far else []
    if far and any(flags):
        values = " and ".join(f"{end:g}" for end in compress((low, high), flags))
        missing = far.mask(plain)
        count = int(missing.sum())
        warn(f"{count} pixels of {values} were taken for no-data, and not as part of the image")
        return exclude(missing, observed)
    if level and (doubt := _unit_mistake(level, low, high, plain)):
        warn(f"{doubt}: sigma is in the image's own units.")
    if isinstance(sigma, NoiseModel) and (doubt := _model_unit_mistake(sigma, high)):
        warn(doubt)
    holes = inspector.interpret(plain, measured) if inspector else None
    return observed if holes is None else exclude(holes, observed)


def _has_areas(marks: Tensor) -> bool:
    beside = any((one[..., 1:] & one[..., :-1]).any() for one in (marks, marks.mT))
    return beside and not marks.flatten(1).all(1).any()


def check_level_range(sigma: Tensor, low: float, high: float) -> None:
    if not (math.isfinite(low) and math.isfinite(high)):
        check_finite(sigma, "sigma", "; pass a standard deviation of 0 or more")
    if low < 0:
        raise ValueError(f"sigma must be 0 or more, got {low:g}")


class FarValues(NamedTuple):
    """For each image, its extremes, and whether they lie absurdly far from all its other values."""

    ends: tuple[Tensor, Tensor]
    are_far: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, pixels: Tensor) -> "FarValues":
        flat = pixels.flatten(1)
        lows, highs = flat.amin(1, keepdim=True), flat.amax(1, keepdim=True)
        is_between = (flat > lows) & (flat < highs)
        next_lows = flat.where(is_between, highs).amin(1, keepdim=True)
        next_highs = flat.where(is_between, lows).amax(1, keepdim=True)
        reach = F.threshold(next_highs - next_lows, 0, torch.inf) * FAR_FROM_THE_REST
        return cls((lows, highs), (next_lows - lows > reach, highs - next_highs > reach))

    @property
    def flags(self) -> list[Tensor]:
        return [is_far.any() for is_far in self.are_far]

    def mask(self, pixels: Tensor) -> Tensor:
        low, high = ((pixels.flatten(1) == end) & far for end, far in zip(*self, strict=True))
        return (low | high).view(pixels.shape)


def _model_unit_mistake(model: NoiseModel, high: float) -> str | None:
    """A measured model knows the greatest value of the picture that it came from."""
    if (
        min(theirs := model.limits.max(), high) <= 0
        or 1 / _OTHER_UNITS < high / theirs < _OTHER_UNITS
    ):
        return None
    return (
        f"this image's values go up to {high:g}, but the noise model is of values up to "
        f"{theirs:g}; measure the model on an image of the same depth and scale"
    )


def _unit_mistake(level: float, low: float, high: float, pixels: Tensor) -> str | None:
    """Catch a σ meant for 0 to 255 on a 0 to 1 image, and the other way round."""
    extent, is_unit_range = high - low, low > -4 and 0.05 < high < 4
    if is_unit_range and extent > 0 and level > max(extent, 1):
        return (
            f"sigma={level:g} is larger than the image's whole range, {low:.3g} to {high:.3g}. If "
            f"it is on the 0-255 scale, pass sigma={level:g}/255"
        )
    is_deep = high >= 1024
    if high <= 16 or not 0 < level < (extent / 255 if is_deep else 1):
        return None
    first = pixels[:1, :3]
    seen = float(white_level(first, measure_noise(first, first.dtype)).mean())
    if seen <= max(20 * level, extent / 100):
        return None
    scale, factor = ("0-1", 65535 if is_deep else 255) if level < 1 else ("0-255", 257)
    return (
        f"sigma={level:g} is far below the noise in this image, about {seen:.3g}. If it is on "
        f"the {scale} scale, pass sigma={level:g}*{factor}"
    )
