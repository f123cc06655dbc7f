"""What the network learns from: each sample's features, and its error under each choice."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgsr._noise.candidates import CORRELATED, CURVE, FLOOR, SHADED
from torchgsr._noise.features import Features

from .corpus import Corpus
from .samples import NoisySample

Samples = list[tuple[str, int]]  # Each is a kind of `corpus.py`, and a number.

# The gains at which each candidate is tried, after 0. Errors in between are interpolated.
_WHITE_GAINS = 0.7, 1.0, 1.0, 1.0, 1.0
GAINS = _WHITE_GAINS, (0.7, 1.0, 1.35, 1.35, 1.35), (0.45, 0.75, 1.0, 1.35, 2.0), _WHITE_GAINS
# Squared errors that nobody would see: in a noisy picture, a clean photograph and a clean drawing.
_UNSEEN, _UNSEEN_IN_PHOTOGRAPHS, _UNSEEN_IN_DRAWINGS = 0.1, 4.0, 1.0
_DRAWN = "drawing", "text", "cloth", "chart", "code", "stars", "tiled"
_WHITE = "white", "faint", "photons", "clipped", "linear", "shaded", "barred"
_UNTRUE = 0.4  # In dB: the price of a wrong model that filters well, since users read it too.
# A sample of these kinds counts this many times. Real pairs are few, and faint noise is subtle.
_IMPORTANCE = {
    36.0: ("real camera",),
    20.0: ("real retina",),
    9.0: ("overlaid camera", "furred camera"),
    6.0: ("real cells", "real phone"),
    4.0: ("photo linear",),
    3.0: ("overlaid phone", "photo barred", "photo shaded", "photo stretched"),
    2.0: ("text white", "photo faint", "photo correlated", "photo compressed", "photo developed"),
    1.8: ("photo clean", "toned clean", "soft clean"),
    1.5: ("drawing white", "chart white", "phantom projected", "soft compressed"),
}


def _row(corpus: Corpus, sample: tuple[str, int]) -> tuple[Tensor, Tensor]:
    """Its features, and its `(4, gains)` errors from a gain of 0 up."""
    noisy = NoisySample(*corpus.draw(*sample))
    untouched, rows = noisy.error(FLOOR, 0.0), []
    for candidate, gains in enumerate(GAINS):
        row = [untouched]
        for last, gain in pairwise((0, *gains)):
            # Past its best, an error goes on rising about as fast, so that is not worth a run.
            is_past = last and row[-1] > 1.2 * row[-2] + 2
            # Nor is a white level over that of white noise, which users would be told.
            is_untrue = gain > 1 and candidate == CURVE and sample[0].endswith((*_WHITE, "clean"))
            if gain == last or is_past or is_untrue:
                row.append(row[-1] * (gain / last) ** 2)
            else:
                row.append(noisy.error(candidate, gain))
        rows.append(row)
    return noisy.candidates.features[0], torch.tensor(rows)


def tabulate(corpus: Corpus, samples: Samples, workers: int = 0) -> list[Tensor]:
    """The features and the errors of all these samples."""
    dataset: Any = samples
    loader = torch.utils.data.DataLoader(
        dataset, batch_size=None, num_workers=workers, collate_fn=partial(_row, corpus)
    )
    rows = [[one.clone() for one in row] for row in loader]
    return [torch.stack(column) for column in zip(*rows, strict=True)]


class Table(NamedTuple):
    kinds: list[str]
    features: Tensor  # (samples, features)
    lost: Tensor  # (samples, 4, gains): dB under the best that was tried, from a gain of 0 up.
    importance: Tensor
    decibels: Tensor  # The same errors in dB over 1, as they were measured.
    is_clean: Tensor

    @classmethod
    def of(cls, features: Tensor, errors: Tensor, samples: Samples) -> "Table":
        kinds = [kind for kind, _ in samples]
        in_clean = [
            _UNSEEN_IN_DRAWINGS if k.startswith(_DRAWN) else _UNSEEN_IN_PHOTOGRAPHS for k in kinds
        ]
        unseen = torch.tensor(in_clean).where(errors[:, 0, 0] == 0, _UNSEEN)
        decibels = 10 * (errors + unseen[:, None, None]).log10()
        is_white = torch.tensor([kind.endswith(_WHITE) for kind in kinds])
        least = decibels[is_white][:, [FLOOR, CURVE, SHADED]].amin((1, 2))[:, None]
        decibels[is_white, CORRELATED] = decibels[is_white, CORRELATED].maximum(least) + _UNTRUE
        # Clipping narrows the noise by brightness, which only the curve tells truly.
        is_clipped = torch.tensor([kind.endswith(("clipped", "stretched")) for kind in kinds])
        decibels[:, [FLOOR, SHADED]] += _UNTRUE * is_clipped[:, None, None]
        counts = {kind: count for count, some in _IMPORTANCE.items() for kind in some}
        importance = torch.tensor([counts.get(kind, 1.0) for kind in kinds])
        # A camera's JPEG in grey is too like a clean photograph to insist on.
        is_camera = torch.tensor([kind == "real camera" for kind in kinds])
        importance = importance.where(~is_camera | (Features(*features.T).is_colour > 0), 0.5)
        lost, measured = decibels - decibels.amin((1, 2), keepdim=True), (errors + _UNSEEN).log10()
        return cls(kinds, features, lost, importance, 10 * measured, errors[:, 0, 0] == 0)


_GRID = torch.tensor([(0.0, *gains) for gains in GAINS])


def at_gains(errors: Tensor, gains: Tensor) -> Tensor:
    """`(samples, 4)`, interpolated from `(samples, 4, gains)`."""
    passed = (gains[..., None] - _GRID[:, :-1]) / _GRID.diff().clamp(min=1e-3)
    return errors[..., 0] + (passed.clamp(0, 1) * errors.diff()).sum(2)


def best_gains(errors: Tensor) -> Tensor:
    return _GRID[torch.arange(4), errors.argmin(2)]
