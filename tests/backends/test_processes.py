"""Threads, forks, imports and the compiler's cache."""

import _thread
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
import torch
from helpers import BACKENDS, noisy, photo, run_python

import torchgsr
from torchgsr._backends.numba import compiling
from torchgsr._backends.threads import run_tasks
from torchgsr.transforms import Denoise


@pytest.fixture
def restore_threads():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("backend", BACKENDS)
def test_results_are_equal_to_the_bit_on_any_number_of_threads(backend, restore_threads):
    image, results = noisy(photo(64, 3)), []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(torchgsr.denoise(image, preset="fast", backend=backend))
        assert torch.get_num_threads() == threads
    assert results[0].equal(results[1])
    assert results[0].equal(results[2])


def test_restoration_is_equal_to_the_bit_on_any_number_of_threads(restore_threads):
    blur, results = torchgsr.operators.Blur(torch.ones(3, 3) / 9), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(
            torchgsr.restore(photo(200), blur, 0.01, preset=torchgsr.Settings("fast", passes=2))
        )
    assert results[0].equal(results[1])


def test_calls_from_several_threads():
    images = [noisy(photo(64), seed=seed) for seed in range(6)]
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(torchgsr.Denoiser("fast"), images))
    assert torch.stack(results).equal(torchgsr.denoise(torch.stack(images), preset="fast"))


@pytest.mark.skipif(sys.platform == "win32", reason="no fork")
def test_forked_loader_workers_after_use_in_the_parent():
    images, transform = (
        [noisy(photo(64), seed=seed) for seed in range(4)],
        Denoise(0.1, preset="fast"),
    )
    expected = [transform(image) for image in images]
    loader = torch.utils.data.DataLoader(
        images,
        None,
        collate_fn=transform,
        num_workers=2,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert all(found.equal(wanted) for found, wanted in zip(loader, expected, strict=True))


def test_an_interrupt_drops_the_remaining_tasks(restore_threads):
    torch.set_num_threads(2)
    started = []

    def task(number):
        started.append(number)
        if number == 5:
            _thread.interrupt_main()
        threading.Event().wait(0.01)

    # A script's background jobs start with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_tasks(task, range(2000))
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(started) <= 16  # Six, and the ten at most that were queued.


@pytest.fixture(scope="module")
def new_process():
    """One process serves three tests, since starting torch takes seconds."""
    torchgsr.denoise(photo(16), 0.1)
    code = """
import sys, threading, torchgsr, torchgsr._cli
assert "torch" not in sys.modules
import numpy, torch
before = set(sys.modules)
torchgsr.denoise, torchgsr.Denoiser, torchgsr.ops, torchgsr.metrics, torchgsr.operators
print(*{name.split(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)

call = lambda: torchgsr.denoise(torch.rand(16, 16), 0.1)
torch.set_num_threads(2)
call()
threading.Thread(target=lambda: (threading.main_thread().join(), call(), print("done"))).start()
"""
    return run_python("-c", code)


def test_importing_is_light(new_process):
    assert set(new_process.stdout.split("\n")[0].split()) <= {"torchgsr", "torch", "numpy"}


def test_the_compiled_kernels_are_cached(new_process):
    assert "compiling" not in new_process.stderr


def test_a_thread_that_outlives_the_main_one(new_process):
    assert new_process.stdout.endswith("done\n")
    assert new_process.stderr.count("main thread has ended") == 1


def test_kernels_stay_in_bounds_on_a_generic_cpu_with_no_cache(tmp_path):
    """One compile covers bounds checking, plain instructions and a read-only install."""
    package = shutil.copytree(
        Path(torchgsr.__file__).parent,
        tmp_path / "torchgsr",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (
        package / "_backends" / "numba" / "__pycache__"
    ).touch()  # Even root cannot write below a file.
    (nowhere := tmp_path / "file").touch()
    code = """
import itertools, torch, torchgsr
torch.manual_seed(0)
shapes = (1, 1, 1), (1, 1, 37), (2, 19, 2), (3, 33, 31)
for shape, patch, count, radius in itertools.product(shapes, (2, 9, 16), (2, 17, 256), (1, 64)):
    settings = torchgsr.Settings("fast", 1, patch, count, radius, stride=16)
    assert torchgsr.Denoiser(settings, "numba")(torch.rand(shape), 0.1).isfinite().all()
image = torch.rand(40, 40).cumsum(0)
numba, svd = (torchgsr.Denoiser("fast", name)(image, 0.2) for name in ("numba", "svd"))
assert (numba - svd).abs().mean() < 1e-3
assert torchgsr.denoise_video(torch.rand(3, 21, 70), 0.3, preset="fast").isfinite().all()
print(torchgsr.__file__)
"""
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(nowhere))
    result = run_python(
        "-P",
        "-c",
        code,
        PYTHONPATH=str(tmp_path),
        NUMBA_BOUNDSCHECK="1",
        NUMBA_CPU_NAME="generic",
        **places,
    )
    assert str(tmp_path) in result.stdout
    assert result.stderr.count("compiling") == 1


def test_without_numbas_compiler_a_slower_back_end_runs_and_says_so_once():
    code = "import torch, torchgsr; [torchgsr.denoise(torch.rand(16, 16), 0.1) for _ in range(2)]"
    assert run_python("-c", code, NUMBA_DISABLE_JIT="1").stderr.count("NUMBA_DISABLE_JIT") == 1


def test_a_damaged_cache_is_made_again(tmp_path, monkeypatch):
    def notices_of_loading():
        def double(value):
            return 2 * value

        notices = []
        monkeypatch.setattr(compiling, "say_once", notices.append)
        assert compiling.entry_point("i8(i8)")(double)(3) == 6
        return " ".join(notices)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert "compiling" in notices_of_loading()
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert notices_of_loading().count("damaged") == 1
    assert not notices_of_loading()
