"""Train the noise network on `corpus.py`, and rewrite its tables in `torchgsr/_presets`.

    python -m benchmarks.tuning.network DATA table   each sample's features, and its errors
    python -m benchmarks.tuning.network DATA train   the weights and the hazard, from that table

Run them in that order, after `correlated.py`. The first takes an hour of one core. It checks DATA
against `network-training-files.sha256`, the files that the bundled weights were trained on.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable
from hashlib import sha256
from pathlib import Path

import torch
from torch import Tensor

from torchgsr._noise.features import Features
from torchgsr._noise.hazard import Signs
from torchgsr._noise.network import Weights, predict

from .corpus import SAMPLES, Corpus
from .errors import Table, tabulate
from .hazard import FAMILIES, Trial, find_clusters, fit_hazard, leave_out, report_hazard
from .tables import write_table
from .training import STEPS, UNITS, by_matmul, expected_losses, train

CHECKSUMS = Path(__file__).with_name("network-training-files.sha256")
_TABLE = Path("results/noise-table.pt")


def report(weights: Weights, table: Table) -> None:
    prediction, rows = (
        predict(table.features[:, None], weights, by_matmul).mean(),
        defaultdict(list),
    )
    for number, kind in enumerate(table.kinds):
        rows[kind].append(number)
    lost = expected_losses(prediction, table.lost)[1]
    print("kind: dB lost on average, at the 98th centile and at worst; the candidates' shares")
    for kind, some in rows.items():
        figures = lost[some].mean(), lost[some].quantile(0.98), lost[some].max()
        print(
            f"{kind:20}", *(f"{one:6.2f}" for one in (*figures, *prediction.shares[some].mean(0)))
        )


def _cells(names: Iterable[object], values: Tensor) -> list[list[str]]:
    rows = zip(names, values.tolist(), strict=False)
    return [[str(name), *(f"{one:.2f}" for one in row)] for name, row in rows]


def save_weights(weights: Weights) -> None:
    units = [f"h{number + 1}" for number in range(UNITS)]
    candidates = "floor", "curve", "correlated", "shaded"
    outputs = [f"{name}_{what}" for what in ("logit", "gain") for name in candidates]
    for layer, columns, members in zip(Weights._fields, (units, outputs), weights, strict=True):
        cells = [["member", "input", *columns]]
        for number, values in enumerate(members):
            rows = _cells(("bias", *Features._fields, *units), values.T)
            cells += [[str(number + 1), *row] for row in rows]
        write_table(f"network_{layer}", cells, keys=1)


def save_hazard(clusters: Tensor, coefficients: Tensor) -> None:
    rows = _cells(["spread", *range(1, len(clusters))], clusters)
    write_table("network_clusters", [["row", *Features._fields], *rows])
    rows = _cells(["intercept", *Signs._fields, *Features._fields], coefficients)
    write_table("network_hazard", [["input", "harm", "miss"], *rows])


def train_and_save(table: Table, steps: int = STEPS) -> None:
    weights = train(table, steps)
    report(weights, table)
    save_weights(weights)
    trials = [leave_out(table, family, steps // 4) for family in FAMILIES]
    trials.append(Trial.of(weights, table, torch.ones_like(table.is_clean)))
    report_hazard(trials, table)
    save_hazard(find_clusters(table), fit_hazard(trials, table))


def changed_files(data: Path, checksums: Path = CHECKSUMS) -> list[str]:
    """The listed training files that are missing from `data`, or differ."""
    rows = (line.split(maxsplit=1) for line in checksums.read_text("utf-8").splitlines())
    return [
        name
        for digest, name in rows
        if not (data / name).is_file() or sha256((data / name).read_bytes()).hexdigest() != digest
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="holds the tuning sets")
    parser.add_argument("step", choices=["table", "train"])
    options = parser.parse_args()
    if options.step == "train":
        features, errors = torch.load(_TABLE)
        torch.set_flush_denormal(True)  # Shares near zero would slow every step.
        train_and_save(Table.of(features, errors, SAMPLES))
        return
    if changed := changed_files(options.data):
        parser.error(f"{len(changed)} files differ from {CHECKSUMS}, such as {changed[0]}")
    _TABLE.parent.mkdir(exist_ok=True)
    torch.save(tabulate(Corpus(options.data), SAMPLES, torch.get_num_threads()), _TABLE)


if __name__ == "__main__":
    main()
