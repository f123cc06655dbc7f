"""The GPU kernels with no GPU: interpreted, and compiled. The benchmarks compile every variant."""

from functools import partial
from pathlib import Path

import pytest
import torch
from helpers import db, noisy, photo, run_python

import torchgsr
from benchmarks.harness.counting import Counts

pytest.importorskip("triton")


def test_in_the_interpreter():
    """Triton reads the switch once, so this needs a process of its own."""
    cases = Path(__file__).with_name("triton_cases.py")
    result = run_python(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", cases, check=False, TRITON_INTERPRET="1"
    )
    assert result.returncode == 0, result.stdout


def test_a_call_compiles_within_its_counts():
    from benchmarks.harness import gpu_code

    call = partial(torchgsr.denoise, noisy(photo(128)), 0.1, preset="fast", backend="triton")
    with gpu_code.recording_launches() as seen, Counts.as_on_a_gpu(call) as counts:
        launches = seen[len(seen) // 2 :]
    assert len(launches) + counts.launches <= 100
    kernels = [gpu_code.build(launch, gpu_code.GPUS["sm_80"]) for launch in launches]
    assert not any(gpu_code.registers_and_spills(kernel)[1] for kernel in kernels)
    assert sum(map(gpu_code.warp_instructions, launches, kernels)) * (512 / 128) ** 2 < 1.5e9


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
