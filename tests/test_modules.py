"""One contract for all three modules, on every device present."""

import copy
import pickle

import pytest
import torch
from helpers import DEVICES, db, noisy, photo, scattered
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchgsr import Denoiser, Inpainter, Restorer, Settings
from torchgsr.operators import Blur

QUICK = Settings("fast", passes=2)
IMAGE = noisy(photo(24, 3))[None]
CALLS = {
    "denoise": (Denoiser(QUICK), (0.1,)),
    "estimate": (Denoiser(QUICK), ()),
    "paper": (Denoiser(Settings("paper", passes=2)), (0.1,)),
    "inpaint": (Inpainter(QUICK), (scattered(IMAGE),)),
    "restore": (Restorer(QUICK), (Blur(torch.ones(3, 3) / 9), 0.1)),
}


@pytest.fixture(params=CALLS)
def call(request):
    module, arguments = CALLS[request.param]
    return lambda image, change=lambda module: module: change(module)(image, *arguments)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_device_and_dtype_are_kept(call, device, dtype):
    result = call(IMAGE.to(device, dtype), lambda module: module.to(device, dtype))
    assert (result.device.type, result.dtype, result.shape) == (device, dtype, IMAGE.shape)
    assert db(result, call(IMAGE)) > 40


@pytest.mark.parametrize("device", DEVICES)
def test_autocast_and_tf32_change_nothing(call, device):
    image = IMAGE.to(device).requires_grad_(False).clone().requires_grad_()
    expected = call(image).detach().cpu()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device):
            result = call(image)
            assert torch.is_autocast_enabled(device)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert db(result, expected) > 65


def test_copies_and_modes(call):
    expected, state = call(IMAGE), torch.get_rng_state()
    assert call(IMAGE, copy.deepcopy).equal(expected)
    assert call(IMAGE, lambda module: pickle.loads(pickle.dumps(module))).equal(expected)
    with torch.inference_mode():
        assert call(IMAGE.clone()).equal(expected)
        assert db(call(IMAGE.double()), expected) > 55
    assert torch.compile(lambda image: 2 * call(image), backend="aot_eager")(IMAGE).equal(
        2 * expected
    )
    assert torch.get_rng_state().equal(state)


class HostWatch(TorchDispatchMode):
    """Records the size of the largest tensor that is made on the CPU."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.device.type == "cpu":
            self.largest = max(self.largest, result.numel())
        return result


def test_forward_and_backward_stay_on_the_meta_device(call):
    image = IMAGE.to("meta").requires_grad_()
    with HostWatch() as watch:
        call(image).sum().backward()
    assert image.grad.is_meta
    assert watch.largest < IMAGE.numel()


def test_fake_tensors_mix_no_devices_and_read_no_values(call):
    with FakeTensorMode(allow_non_fake_inputs=True):
        result = call(torch.empty(IMAGE.shape, device="meta"))
    assert (result.device.type, result.shape) == ("meta", IMAGE.shape)
