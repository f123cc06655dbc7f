"""Images whose pixels were repeated to enlarge them. A repeated pixel has no noise of its own."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from .._core.plan import unchanged
from ..ops._device import read_together
from .signal import Signal, Staged

_LEAST_RUNS = 16
_REGULAR = 0.85  # The share of runs whose lengths differ by 1 at most. Crops cut some short.


def undo_enlargement(signal: Signal) -> Staged:
    """For one image or stack: its distinct rows and columns, if they repeat at a regular rate."""
    images, model = signal.images, signal.model
    is_described = signal.sigma is not None or (model is not None and not model._is_estimate)
    if is_described or not signal.facts[0].has_repeated_lines:
        return signal, unchanged
    changes = read_together(*(_changes(images.transpose(dim, 4)) for dim in (3, 4)))
    rows, cols = map(_run_numbers, changes)
    if rows[-1] + cols[-1] + 2 == sum(images.shape[3:]):
        return signal, unchanged

    def reduced(values: Tensor) -> Tensor:
        tops, lefts = (np.unique(runs, return_index=True)[1].tolist() for runs in (rows, cols))
        return values[:, :, :, tops][..., lefts]

    small = reduced(images)
    observed = None if signal.observed is None else reduced(signal.observed)
    place = signal.place.merged("row", rows).merged("column", cols)
    signal = replace(signal, images=small, observed=observed, facts=(), place=place).with_facts()
    return signal, lambda x: images + (x - small)[:, :, :, rows][..., cols]


def _changes(images: Tensor) -> Tensor:
    """Whether each column differs from the one before it."""
    return (images[..., 1:] != images[..., :-1]).flatten(0, 3).any(0)


def _run_numbers(changes: np.ndarray) -> list[int]:
    """The run that each line is in. A drawing's blank lines repeat too, but irregularly."""
    runs = np.r_[0, np.cumsum(changes, dtype=int)]
    lengths = np.bincount(np.bincount(runs), minlength=3)
    is_regular = (lengths[1:] + lengths[:-1]).max() > _REGULAR * lengths.sum()
    is_enlarged = is_regular and _LEAST_RUNS <= lengths.sum() < _REGULAR * len(runs)
    return [*map(int, runs if is_enlarged else range(len(runs)))]
