"""The GPU kernels with no GPU: interpreted, and compiled. The benchmarks compile every variant."""

from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import db, noisy, photo, run_python

import torchgsr
from benchmarks.harness import noises
from benchmarks.harness.every_call import call_everything

pytest.importorskip("triton")


def test_in_the_interpreter():
    """Triton reads the switch once, so this needs a process of its own."""
    cases = Path(__file__).with_name("triton_cases.py")
    result = run_python(
        "-m",
        "pytest",
        "-q",
        "-n0",
        "-p",
        "no:cacheprovider",
        cases,
        check=False,
        TRITON_INTERPRET="1",
    )
    assert result.returncode == 0, result.stdout


def test_a_call_compiles_within_its_counts():
    from benchmarks.harness import gpu_code

    call = partial(torchgsr.denoise, noisy(photo(128)), 0.1, preset="fast", backend="triton")
    (kernels, _), launches, _ = gpu_code.count_call(call)
    assert launches <= 100
    built = [gpu_code.build(launch, gpu_code.GPUS["sm_80"]) for launch in kernels]
    assert not any(gpu_code.registers_and_spills(kernel)[1] for kernel in built)
    assert sum(map(gpu_code.warp_instructions, kernels, built)) * (512 / 128) ** 2 < 0.5e9


def test_the_blind_call_keeps_its_counts():
    from benchmarks.harness import gpu_code

    shot = noises.developed(255 * photo(256, 3), 40, 0)
    record, launches, waits = gpu_code.count_call(partial(torchgsr.denoise, shot, backend="triton"))
    assert len(record.launches) >= 12, "it should run at several scales"
    assert launches <= 1200
    assert waits <= 4
    assert not record.fallbacks


def test_a_backward_pass_keeps_its_counts():
    from benchmarks.harness import gpu_code

    with gpu_code.recording():
        y = noisy(photo(96, 3)).requires_grad_()
        loss = torchgsr.denoise(y, 0.1, preset="fast", backend="triton").sum()
    record, launches, waits = gpu_code.count_call(partial(loss.backward, retain_graph=True))
    assert {launch.kernel.__name__ for launch in record.launches} == {"pull_back"}
    assert launches <= 250
    assert (waits, record.fallbacks) == (0, [])


@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_every_pass_stays_in_the_kernels(preset):
    from benchmarks.harness import gpu_code

    with gpu_code.recording() as record:
        call_everything(preset, "triton", 64)
    assert not record.fallbacks
    assert len({launch.kernel.__name__ for launch in record.launches}) == 5


def test_a_pass_that_leaves_the_kernels_is_seen():
    from benchmarks.harness import gpu_code

    large = torchgsr.Settings("fast", patch_size=9, group_size=70, passes=1)
    with gpu_code.recording() as record:
        torchgsr.denoise(photo(32), 0.1, preset=large, backend="triton")
    assert record.fallbacks == ["shrink"]


def test_without_the_interpreter_a_cpu_tensor_is_refused():
    with pytest.raises(ValueError, match="TRITON_INTERPRET"):
        torchgsr.denoise(photo(8), 0.1, backend="triton")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no cuda")
@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_on_a_gpu(preset):
    clean = photo(96, 3)
    y = noisy(clean).cuda()
    assert torchgsr.which_backend(y) == "triton"
    scores = [
        db(torchgsr.denoise(y, 0.1, preset=preset, backend=b), clean) for b in ("triton", "svd")
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.02)
