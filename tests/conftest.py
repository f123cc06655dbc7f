import compileall
import gc
import os
import signal
import sys
import warnings

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchgsr._cli import main
from torchgsr._inverse.terms import least_squares
from torchgsr._tiles import tiling

if "PYTEST_XDIST_WORKER" in os.environ:  # The other cores are busy with other tests.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The slowest files. Only the first needs the backward kernels, so they are compiled just once.
FIRST = "test_gradients.py", "test_triton.py", "test_processes.py"


def pytest_configure(config):
    gc.set_threshold(50_000)  # Importing torch and its friends would start hundreds of collections.
    # Under PYTHONDONTWRITEBYTECODE, each process that a test starts would compile the package anew.
    compileall.compile_dir(config.rootpath / "torchgsr", quiet=2)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (*FIRST, item.path.name).index(item.path.name))
    gc.freeze()  # Otherwise each full collection walks all that the imports made.


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(command, status=0):
        monkeypatch.setattr(sys, "argv", ["torchgsr", *command.split(" ")])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as stop:
            main()
        printed = "".join(capsys.readouterr())
        assert (stop.value.code or 0) == status, printed
        return printed

    return run


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "_VALUES", {"image": 80**2, "video": 16 * 64**2, "volume": 32**3})
    monkeypatch.setattr(tiling, "_LEAST_SIDE", 24)
    monkeypatch.setattr(tiling, "_MOST_FRAMES", 16)


@pytest.fixture
def short_solves(monkeypatch):
    """For tests of where conjugate gradients run, and not of what they find."""
    monkeypatch.setattr(least_squares, "_STEPS", 3)
    monkeypatch.setattr(least_squares, "_START_STEPS", 6)


@pytest.fixture(scope="session")
def cluster():
    """Two worker processes on loopback."""
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started
