"""Fit the noise estimator's decision on `corpus.py`, and rewrite its two tables of weights.

    python -m benchmarks.tuning.noise DATA table      each sample's cues, and its errors
    python -m benchmarks.tuning.noise DATA decision   the weights of the cues, from that table

Run them in that order, after `correlated.py`. The first takes 40 minutes of one core.
"""

import argparse
from collections import defaultdict
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgsr._noise.cues import Cues
from torchgsr._noise.decision import CORRELATED, CURVE, FLOOR, SHADED, Belief, Weights, believe

from .corpus import SAMPLES, Corpus
from .shots import Shot
from .tables import write_table

_TABLE = Path("results/noise-table.pt")
# The gains at which each explanation is tried, after 0. Errors in between are interpolated.
_WHITE_GAINS = 0.7, 1.0, 1.0, 1.0, 1.0
_GAINS = _WHITE_GAINS, (0.7, 1.0, 1.35, 1.35, 1.35), (0.45, 0.75, 1.0, 1.35, 2.0), _WHITE_GAINS
# Squared errors that nobody would see: in a noisy picture, a clean photograph and a clean drawing.
_UNSEEN, _UNSEEN_IN_PHOTOGRAPHS, _UNSEEN_IN_DRAWINGS = 0.1, 4.0, 1.0
_DRAWN = "drawing", "text", "cloth", "chart", "code", "stars"
_WHITE = "white", "faint", "photons", "clipped", "linear", "shaded", "barred"
_UNTRUE = 0.4  # In dB: the price of a wrong model that filters well, since users read it too.
# A loss of r dB costs r + fear·r², so the worst results weigh most.
_FEAR_OF_SMEARING, _FEAR_OF_NOISE = 0.35, 0.3
_HARM = 1.0  # And each dB under the input costs this much more.
_PRICES = 0.0, 0.03, 0.1, 0.15  # Of each explanation, in dB: the plainest that fits is best.
_PATTERNS, _SHAKE = 32, 0.15
_STARTS, _STEPS, _BATCH = 2, 14000, 1024  # Fits differ by their start. The cheapest is kept.
_DOUBT, _DECAY = 0.02, 2e-5  # Penalties on certainty, and on the weights' size.
# A sample of these kinds counts this many times. Real pairs are few, and faint noise is subtle.
_IMPORTANCE = {
    20.0: ("real retina",),
    8.0: ("real camera",),
    6.0: ("real cells", "real phone"),
    4.0: ("photo linear",),
    3.0: ("overlaid phone", "overlaid camera", "photo barred", "photo shaded", "photo stretched"),
    2.0: ("text white", "photo faint", "photo correlated", "photo compressed", "photo developed"),
    1.5: ("drawing white", "chart white", "phantom projected", "soft compressed"),
}


def _row(corpus: Corpus, sample: tuple[str, int]) -> tuple[Tensor, Tensor]:
    """Its cues, and its `(4, gains)` errors from a gain of 0 up."""
    shot = Shot(*corpus.draw(*sample))
    untouched, rows = shot.error(FLOOR, 0.0), []
    for explanation, gains in enumerate(_GAINS):
        row = [untouched]
        for last, gain in pairwise((0, *gains)):
            # Past its best, an error goes on rising about as fast, so that is not worth a run.
            is_past = last and row[-1] > 1.2 * row[-2] + 2
            # Nor is a white level over that of white noise, which users would be told.
            is_untrue = gain > 1 and explanation == CURVE and sample[0].endswith((*_WHITE, "clean"))
            if gain == last or is_past or is_untrue:
                row.append(row[-1] * (gain / last) ** 2)
            else:
                row.append(shot.error(explanation, gain))
        rows.append(row)
    return shot.evidence.cues[0], torch.tensor(rows)


def tabulate(corpus: Corpus) -> None:
    loader: Any = torch.utils.data.DataLoader(
        SAMPLES,  # type: ignore[arg-type]
        batch_size=None,
        num_workers=torch.get_num_threads(),
        collate_fn=partial(_row, corpus),
    )
    rows = [[one.clone() for one in row] for row in loader]
    _TABLE.parent.mkdir(exist_ok=True)
    torch.save([torch.stack(column) for column in zip(*rows, strict=True)], _TABLE)


class Table(NamedTuple):
    cues: Tensor  # (samples, cues)
    lost: Tensor  # (samples, 4, gains): dB under the best that was tried, from a gain of 0 up.
    importance: Tensor

    @classmethod
    def load(cls) -> "Table":
        (cues, errors), kinds = torch.load(_TABLE), [kind for kind, _ in SAMPLES]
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
        importance = importance.where(~is_camera | (Cues(*cues.T).is_colour > 0), 0.5)
        return cls(cues, decibels - decibels.amin((1, 2), keepdim=True), importance)


def _expected_losses(belief: Belief, table: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's cost, and the dB that it loses, from its rows of `Table.lost`."""
    grid = torch.tensor([(0.0, *gains) for gains in _GAINS])
    passed = ((belief.gains[..., None] - grid[:, :-1]) / grid.diff().clamp(min=1e-3)).clamp(0, 1)
    lost = table[..., 0] + (passed * table.diff()).sum(2)
    harm = (lost - table[..., 0]).relu() * (table[..., 0] > 0)
    smears = belief.gains > grid[torch.arange(4), table.argmin(2)]
    fear = torch.where(smears, _FEAR_OF_SMEARING, _FEAR_OF_NOISE)
    costs = (lost + fear * lost.square() + _HARM * harm).clamp(max=150) + torch.tensor(_PRICES)
    return (belief.shares * costs).sum(1), (belief.shares * lost).sum(1)


def fit_weights(table: Table, seed: int) -> Weights:
    """The fit is on standardised cues, so that the decay treats them alike."""
    width, mean, spread = table.cues.shape[1], table.cues.mean(0), table.cues.std(0)
    standard, deserved = (table.cues - mean) / spread, (-3 * table.lost.amin(2)).softmax(1)
    random = torch.Generator().manual_seed(seed)
    patterns = (0.15 * torch.randn(_PATTERNS, 1 + width, generator=random)).requires_grad_()
    # Not zeros: a gain would start on a corner of the interpolated errors, which has no slope.
    outcomes = (0.01 * torch.randn(8, 1 + width + _PATTERNS, generator=random)).requires_grad_()
    optimiser = torch.optim.Adam([patterns, outcomes], 0.03)
    slowing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    for step in range(_STEPS):
        some = torch.multinomial(table.importance, _BATCH, replacement=True, generator=random)
        # Shaken cues keep the decision smooth, and stop it from learning samples by heart.
        shaken = standard[some] + _SHAKE * torch.randn(_BATCH, width, generator=random)
        belief = believe(shaken, Weights(patterns, outcomes))
        # Each explanation is pushed to where it can do best, at first so hard that none is dropped
        # before its gain is tuned.
        push = 3 * max(1 - 1.5 * step / _STEPS, 0) ** 2 + 0.05
        doubt = (_DOUBT * belief.shares - push * deserved[some]) * (belief.shares + 1e-9).log()
        loss = _expected_losses(belief, table.lost[some])[0] + doubt.sum(1)
        steep = 2 * outcomes[4:, 1:].square().sum() + patterns[:, 1:].square().sum()
        decay = outcomes[:4, 1:].square().sum() + 10 * steep
        optimiser.zero_grad()
        (loss.mean() + _DECAY * decay).backward()
        torch.nn.utils.clip_grad_value_([patterns, outcomes], 1)
        optimiser.step()
        slowing.step()

    def for_raw_cues(weights: Tensor) -> Tensor:
        constant, slopes, rest = weights.detach().tensor_split([1, 1 + width], 1)
        slopes = (slopes / spread).round(decimals=2)
        return torch.cat([constant - (slopes @ mean)[:, None], slopes, rest], 1)

    return Weights(for_raw_cues(patterns), for_raw_cues(outcomes))


def report(weights: Weights, table: Table) -> None:
    belief, rows = believe(table.cues, weights), defaultdict(list)
    for number, (kind, _) in enumerate(SAMPLES):
        rows[kind].append(number)
    lost = _expected_losses(belief, table.lost)[1]
    print("kind: dB lost on average, at the 98th centile and at worst; the explanations' shares")
    for kind, some in rows.items():
        figures = lost[some].mean(), lost[some].quantile(0.98), lost[some].max()
        print(f"{kind:20}", *(f"{one:6.2f}" for one in (*figures, *belief.shares[some].mean(0))))


def fit_decision(_: Corpus) -> None:
    table = Table.load()

    def cost(weights: Weights) -> float:
        return float(
            _expected_losses(believe(table.cues, weights), table.lost)[0] @ table.importance
        )

    weights = min((fit_weights(table, seed) for seed in range(_STARTS)), key=cost)
    report(weights, table)
    save_weights(weights)


def save_weights(weights: Weights) -> None:
    patterns = [f"p{number + 1}" for number in range(_PATTERNS)]
    explanations = "floor", "curve", "correlated", "shaded"
    outcomes = [f"{name}_{what}" for what in ("odds", "gain") for name in explanations]
    for name, columns, values in zip(Weights._fields, (patterns, outcomes), weights, strict=True):
        terms = zip(("constant", *Cues._fields, *patterns), values.T.tolist(), strict=False)
        cells = [[term, *(f"{one:.2f}" for one in row)] for term, row in terms]
        write_table(name, [["term", *columns], *cells])


def main() -> None:
    steps = {"table": tabulate, "decision": fit_decision}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="holds the tuning sets")
    parser.add_argument("step", choices=steps)
    options = parser.parse_args()
    steps[options.step](Corpus(options.data))  # type: ignore[operator]


if __name__ == "__main__":
    main()
