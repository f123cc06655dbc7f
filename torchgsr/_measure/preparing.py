"""From a user's batch and `sigma` to a `Signal`, with every check and warning on the way."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from .._inputs.alpha import find_alpha
from .._inputs.images import Batch
from .._inputs.outliers import OutlierCheck
from .._inputs.sigma import as_sigma, check_channels
from .._inputs.values import FILL_HINT, check_values
from .._noise.model import NoiseModel
from .._recording.recorder import record_given_noise, timed
from .inspection import Inspection
from .signal import Signal


@timed("reading the input")
def prepare(
    batch: Batch,
    sigma: Any = None,
    hot_pixels: bool = False,
    may_have_alpha: bool = True,
    inspect: bool = True,
) -> Signal:
    """For data in memory, and for the sample of data that is read in tiles.

    `inspect` also looks for the facts, borders and outliers that would mislead the noise estimator.
    """
    signal, pixels = as_signal(batch, sigma), batch.pixels
    has_alpha = checked_alpha(
        batch, signal, find_alpha if may_have_alpha else lambda _: [False] * len(pixels)
    )
    if any(has_alpha):  # Alpha has a scale of its own, so the first channel stands in for it.
        last = [image[0 if alpha else -1] for image, alpha in zip(pixels, has_alpha, strict=True)]
        pixels = torch.cat([pixels[:, :-1], torch.stack(last)[:, None]], 1)
    inspection = Inspection(batch.content, has_alpha, OutlierCheck(hot_pixels))
    levels, nan_is_missing = signal.sigma, batch.is_from_file or None
    inspector = inspection if inspect and levels is None else None
    noise = signal.model or levels
    observed = check_values(pixels, noise, batch.observed, FILL_HINT, nan_is_missing, inspector)
    signal = replace(signal, observed=observed, facts=inspection.facts)
    return replace(signal, has_alpha=tuple(has_alpha), hot_pixels=hot_pixels)


def as_signal(batch: Batch, sigma: Any) -> Signal:
    """Without reading the values."""
    record_given_noise(sigma)
    model = sigma if isinstance(sigma, NoiseModel) else None
    levels = None if sigma is None or model else as_sigma(sigma, batch)
    signal = Signal(batch.pixels, batch.work_dtype, levels, model, batch.observed, batch.content)
    return replace(signal, is_complex=batch.is_complex)


def checked_alpha(batch: Batch, signal: Signal, find: Callable[[Batch], list[bool]]) -> list[bool]:
    """For each image, whether it has alpha. A channel whose noise the user gave is never alpha."""
    count, channels = batch.pixels.shape[:2]
    has_alpha = find(batch) if described_channels(signal) != channels else [False] * count
    if signal.model:
        for alpha in set(has_alpha):
            check_channels(signal.model, channels - alpha)
    return has_alpha


def described_channels(signal: Signal) -> int:
    """How many channels the user gave the noise of."""
    model, levels = signal.model, signal.sigma
    return len(model.levels) if model else 1 if levels is None else levels.shape[1]
