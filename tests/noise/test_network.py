"""The bundled network, and a tiny run of the script that trains it."""

import shutil
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import randn

from benchmarks.tuning import network as training
from benchmarks.tuning import tables
from benchmarks.tuning.corpus import Corpus
from torchgsr._noise.features import Features
from torchgsr._noise.network import predict
from torchgsr._presets.tables import table_path


def layer(path):
    """Its inputs' names, and its weights."""
    lines = path.read_text("utf-8").splitlines()
    rows = np.array([line.split() for line in lines if line and line[0] != "#"][1:])
    return list(rows[:, 0]), rows[:, 1:].astype(float)


def shares_by_numpy(features, folder):
    (names, hidden), (_, output) = (
        layer(folder / f"network_{n}.txt") for n in ("hidden", "output")
    )
    assert names == ["bias", *Features._fields]
    inputs = np.c_[np.ones(len(features)), features]
    odds = np.exp(np.c_[inputs, np.tanh(inputs @ hidden)] @ output[:, :4])
    return odds / odds.sum(1, keepdims=True)


def test_it_is_the_perceptron_that_the_readme_describes():
    features, folder = 0.3 * randn(20, 32), table_path("network_hidden").parent
    assert predict(features).shares.numpy() == pytest.approx(
        shares_by_numpy(features, folder), abs=1e-4
    )
    count = sum(layer(path)[1].size for path in folder.glob("network_*.txt"))
    assert f"{count:,} weights" in (Path(__file__).parents[2] / "README.md").read_text("utf-8")


def test_a_tiny_training_learns_to_filter_noisy_drawings_and_not_clean_ones(tmp_path, monkeypatch):
    samples = [(f"drawing {noise}", number) for noise in ("clean", "white") for number in range(2)]
    table = training.Table.of(*training.tabulate(Corpus(tmp_path), samples), samples)
    untrained, trained = (training.train(table, steps) for steps in (1, 60))
    before, after = (
        training._expected_losses(predict(table.features, weights), table.lost)[1]
        for weights in (untrained, trained)
    )
    assert after.max() < 1 < before.max()
    training.report(trained, table)

    for name in "network_hidden", "network_output":
        shutil.copy(table_path(name), tmp_path)
    monkeypatch.setattr(tables, "table_path", lambda name: tmp_path / f"{name}.txt")
    training.save_weights(trained)
    saved = torch.tensor(shares_by_numpy(table.features, tmp_path)).float()
    torch.testing.assert_close(saved, predict(table.features, trained).shares, atol=0.05, rtol=0)


def test_training_files_that_are_missing_or_changed_are_found(tmp_path):
    listing = tmp_path / "listing"
    listing.write_text("".join(f"{sha256(b'same').hexdigest()}  {name}\n" for name in "abc"))
    (tmp_path / "a").write_bytes(b"same")
    (tmp_path / "b").write_bytes(b"edited")
    assert training.changed_files(tmp_path, listing) == ["b", "c"]
    assert len(training.changed_files(tmp_path)) == 301
