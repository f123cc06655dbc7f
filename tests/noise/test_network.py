"""The bundled network, and a tiny run of the script that trains it."""

import shutil
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import randn

from benchmarks.tuning import errors, hazard, network, tables, training
from benchmarks.tuning.corpus import Corpus
from torchgsr._noise.features import Features
from torchgsr._noise.network import MEMBERS, predict
from torchgsr._presets.tables import table_path

PRESETS = table_path("network_hidden").parent


def cells(path):
    lines = path.read_text("utf-8").splitlines()
    return np.array([line.split() for line in lines if line and line[0] != "#"][1:])


def shares_by_numpy(features, folder):
    hidden, output = (cells(folder / f"network_{name}.txt") for name in ("hidden", "output"))
    inputs, shares = np.c_[np.ones(len(features)), features], []
    for member in map(str, range(1, 1 + MEMBERS)):
        first, second = (layer[layer[:, 0] == member] for layer in (hidden, output))
        assert list(first[:, 1]) == ["bias", *Features._fields]
        units = np.tanh(inputs @ first[:, 2:].astype(float))
        odds = np.exp(np.c_[inputs, units] @ second[:, 2:6].astype(float))
        shares.append(odds / odds.sum(1, keepdims=True))
    return np.mean(shares, 0)


def test_it_is_the_ensemble_that_the_readme_describes():
    features = 0.3 * randn(20, len(Features._fields))
    assert predict(features[:, None]).mean().shares.numpy() == pytest.approx(
        shares_by_numpy(features, PRESETS), abs=1e-4
    )
    count = sum(cells(PRESETS / f"network_{name}.txt")[:, 2:].size for name in ("hidden", "output"))
    assert f"{count:,} weights" in (Path(__file__).parents[2] / "README.md").read_text("utf-8")


def test_a_tiny_training_learns_to_filter_noisy_drawings_and_not_clean_ones(tmp_path, monkeypatch):
    kinds = "drawing clean", "drawing white", "flat white"
    samples = [(kind, number) for kind in kinds for number in range(2)]
    table = errors.Table.of(*errors.tabulate(Corpus(tmp_path), samples), samples)
    untrained, trained = (
        predict(table.features[:, None], training.train(table, steps)).mean() for steps in (1, 60)
    )
    before, after = (training.expected_losses(one, table.lost)[1] for one in (untrained, trained))
    assert after.max() < 1 < before.max()

    for path in PRESETS.glob("network_*.txt"):
        shutil.copy(path, tmp_path)
    monkeypatch.setattr(tables, "table_path", lambda name: tmp_path / f"{name}.txt")
    network.train_and_save(table, 60)
    saved = torch.tensor(shares_by_numpy(table.features, tmp_path)).float()
    torch.testing.assert_close(saved, trained.shares, atol=0.05, rtol=0)
    assert (
        cells(tmp_path / "network_hazard.txt").shape == cells(PRESETS / "network_hazard.txt").shape
    )


def test_the_regression_finds_the_odds_that_made_its_failures():
    signs = randn(20_000, 39, dtype=torch.float64)
    chance = torch.rand(20_000, generator=torch.Generator().manual_seed(1))
    failed = chance < torch.sigmoid(2 * signs[:, 0] - signs[:, 1] - 1.5)
    found = hazard._regress(signs, failed, torch.ones(20_000, dtype=torch.float64))
    assert found.tolist() == pytest.approx([-1.5, 2, -1, *[0] * 37], abs=0.08)


def test_training_files_that_are_missing_or_changed_are_found(tmp_path):
    listing = tmp_path / "listing"
    listing.write_text("".join(f"{sha256(b'same').hexdigest()}  {name}\n" for name in "abc"))
    (tmp_path / "a").write_bytes(b"same")
    (tmp_path / "b").write_bytes(b"edited")
    assert network.changed_files(tmp_path, listing) == ["b", "c"]
    assert len(network.changed_files(tmp_path)) == 301
