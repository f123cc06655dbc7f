"""From a user's batch and `sigma` to what the solvers take, with every check on the way."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._inputs.alpha import find_alpha
from .._inputs.images import Batch
from .._inputs.outliers import OutlierCheck
from .._inputs.sigma import as_sigma, check_channels
from .._inputs.values import FILL_HINT, check_values
from .._noise.model import NoiseModel
from .._solvers.signal import Signal


class Checked(NamedTuple):
    signal: Signal
    model: NoiseModel | None
    has_alpha: list[bool]


def checked(
    batch: Batch, sigma: Any = None, may_have_alpha: bool = True, hot_pixels: bool = False
) -> Checked:
    pixels, model = batch.pixels, sigma if isinstance(sigma, NoiseModel) else None
    levels = None if sigma is None or model else as_sigma(sigma, batch)
    has_alpha = checked_alpha(batch, levels, model, may_have_alpha)
    values = pixels
    if any(has_alpha):  # Alpha has a scale of its own, so the first channel stands in for it.
        last = [image[0 if alpha else -1] for image, alpha in zip(pixels, has_alpha, strict=True)]
        values = torch.cat([pixels[:, :-1], torch.stack(last)[:, None]], 1)
    outliers = OutlierCheck(hot_pixels) if levels is None else None
    nan_is_missing = batch.is_from_file or None
    observed = check_values(values, levels, batch.observed, FILL_HINT, nan_is_missing, outliers)
    signal = Signal(pixels, batch.work_dtype, levels, observed=observed, content=batch.content)
    return Checked(signal, model, has_alpha)


def checked_alpha(
    batch: Batch, levels: Tensor | None, model: NoiseModel | None, may_have_alpha: bool = True
) -> list[bool]:
    """For each image, whether it has alpha. A channel whose noise the user gave is never alpha."""
    count, channels = batch.pixels.shape[:2]
    described = len(model.levels) if model else 1 if levels is None else levels.shape[1]
    has_alpha = find_alpha(batch) if may_have_alpha and described != channels else [False] * count
    if model:
        for alpha in set(has_alpha):
            check_channels(model, channels - alpha)
    return has_alpha
