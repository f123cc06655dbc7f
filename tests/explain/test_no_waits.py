"""A kept plan off the CPU, where a wait would break a CUDA graph. CPU tensors play that part."""

from unittest import mock

import pytest
import torch
from helpers import correlated, counts, db, noisy, photo

from benchmarks.harness.counting import Counts
from torchgsr import NoiseModel, denoise, denoise_video, denoise_volume, explain
from torchgsr.ops import _device

X = photo(48, 3)
CLIP = noisy(torch.stack([photo(24).roll(shift, 2) for shift in range(5)]))
CALLS = {
    "white": (denoise, noisy(X), 0.1),
    "a tensor": (denoise, noisy(X), torch.tensor(0.1)),
    "camera": (denoise, X + correlated(X.shape, 0.04, 0.8), None),
    "photons": (denoise, counts(20 * X[:1]), NoiseModel.poisson_gaussian(1)),
    "grey as colour": (denoise, noisy(X[:1]).repeat(3, 1, 1), 0.1),
    "alpha": (denoise, torch.cat([noisy(X), torch.ones(1, 48, 48)]), 0.1),
    "video": (denoise_video, CLIP, 0.1),
    "volume": (denoise_volume, CLIP[:, 0], 0.1),
}


def off_the_cpu():
    return mock.patch.object(torch.Tensor, "is_cpu", False)


@pytest.mark.parametrize("name", CALLS)
def test_it_never_waits_and_gives_the_same_result(name):
    function, y, sigma = CALLS[name]
    report = explain(function, y, sigma, preset="fast", backend="matmul")
    results = []

    def call():
        results.append(function(y, report.noise, preset=report.plan, backend="matmul"))

    with Counts.as_on_a_gpu(call) as found:
        pass
    assert found.waits == 0
    assert db(results[-1] / y.max(), report.result / y.max()) > 50


def test_a_plan_from_a_grey_picture_keeps_a_later_ones_colour():
    plan, y = explain(denoise, *CALLS["grey as colour"][1:], preset="fast").plan, noisy(X)
    with off_the_cpu():
        result = denoise(y, 0.1, preset=plan, backend="matmul")
    torch.testing.assert_close(result.diff(dim=0), y.diff(dim=0))


def test_the_cpu_and_explain_still_check_the_input():
    plan, broken = explain(denoise, noisy(X), 0.1, preset="fast").plan, noisy(X)
    broken[0, 3, 3] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        denoise(broken, 0.1, preset=plan)
    with off_the_cpu(), pytest.raises(ValueError, match="NaN"):
        explain(denoise, broken, 0.1, preset=plan)


def test_constants_that_a_graph_uses_outlive_their_cache(monkeypatch):
    monkeypatch.setattr(_device, "_captured", {})
    monkeypatch.setattr(_device, "_is_capturing", lambda: True)
    first = _device.scalar(X, 0.123)
    with mock.patch.object(torch.Tensor, "is_cuda", True):
        _device.scalar(X, 0.123)
    assert list(_device._captured) == [id(first)]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no cuda")
def test_a_call_replays_as_a_cuda_graph():
    from torchgsr._cli.check import _SIGMA, _replayed

    y = 255 * noisy(X)
    assert db(_replayed(y.cuda())[0] / 255, denoise(y, _SIGMA, preset="fast") / 255) > 45
