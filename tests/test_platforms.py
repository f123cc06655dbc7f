"""Windows and Apple's GPUs, as far as they can be acted out anywhere."""

import enum
import signal
from unittest import mock

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torchgsr import _interrupts
from torchgsr._backends.chunks import map_chunks
from torchgsr._inverse.probing import with_true_adjoint


@pytest.mark.parametrize(
    "text", ["MPS backend out of memory (MPS allocated: 8 GB)", "Invalid buffer size: 20.00 GiB"]
)
def test_chunks_halve_when_an_apple_gpu_has_no_memory(text):
    def work(chunk):
        if len(chunk) > 3:
            raise RuntimeError(text)
        return list(chunk)

    like = torch.empty(1, device="meta")
    assert [n for part in map_chunks(work, 10, 1, like) for n in part] == list(range(10))
    other = mock.Mock(side_effect=RuntimeError("shapes differ"))
    with pytest.raises(RuntimeError, match="shapes differ"):
        list(map_chunks(other, 10, 1, like))
    assert other.call_count == 1


@pytest.mark.parametrize("gain", [1, 1e15])
def test_an_opaque_adjoint_is_checked_without_float64(gain):
    class NoFloat64(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            assert getattr(result, "dtype", None) != torch.float64
            return result

    def forward(x):
        return gain * x.detach()

    with NoFloat64(), pytest.warns(UserWarning, match="is 2 times the transpose"):
        with_true_adjoint(forward, lambda y: 2 * gain * y, torch.ones(1, 1, 1, 64, 64), "it")


def test_an_interrupt_is_repeated_where_some_signals_are_events():
    windows = enum.IntEnum("Signals", {"CTRL_C_EVENT": 0, "SIGINT": int(signal.SIGINT)})
    with mock.patch.object(signal, "Signals", windows), mock.patch("threading.Timer") as timer:
        _interrupts._interrupt_soon()
    timer.return_value.start.assert_called_once()
