"""One contract for all three modules, on every device present."""

import copy
import pickle

import pytest
import torch
from helpers import BACKENDS, DEVICES, db, noisy, photo, scattered
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.harness.counting import Counts
from torchgsr import Denoiser, Inpainter, NoiseModel, Restorer, Settings, denoise_video
from torchgsr.metrics import ssim
from torchgsr.operators import Blur, Downsample

QUICK = Settings("fast", passes=2)
IMAGE = noisy(photo(24, 3))[None]
CALLS = {
    "denoise": (Denoiser(QUICK), (0.1,)),
    "estimate": (Denoiser(QUICK), ()),
    "model": (Denoiser(QUICK), (NoiseModel.poisson_gaussian(0.01, 0.05),)),
    "paper": (Denoiser(Settings("paper", passes=2)), (0.1,)),
    "inpaint": (Inpainter(QUICK), (scattered(IMAGE),)),
    "restore": (Restorer(QUICK), (Blur(torch.ones(3, 3) / 9), 0.1)),
}


@pytest.fixture(params=CALLS)
def call(request):
    module, arguments = CALLS[request.param]
    return lambda image, change=lambda module: module: change(module)(image, *arguments)


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_back_end_serves_every_call(call, backend):
    image = IMAGE.clone().requires_grad_()
    result = call(image, lambda module: type(module)(module.preset, backend))
    assert db(result, call(IMAGE)) > 45
    assert torch.autograd.grad(result.square().sum(), image)[0].isfinite().all()


class Doubled(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, image):
        return 2 * self.call(image)


def test_compile_and_export_give_the_eager_result(call):
    torch.compiler.reset()
    module, image = Doubled(call), IMAGE.clone().requires_grad_()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    assert compiled(image).equal(module(image))
    gradients = [torch.autograd.grad(f(image).square().sum(), image) for f in (compiled, module)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
    # The example needs another schedule than the image does.
    assert torch.export.export(module, (20 * IMAGE,)).module()(IMAGE).equal(module(IMAGE))


def test_what_cannot_be_exported_says_so():
    custom = Denoiser(Settings("fast", rule=lambda values, *_: values))
    with pytest.raises(NotImplementedError, match="custom rule"):
        torch.export.export(custom, (IMAGE,))


def test_the_default_device_does_not_leak_in(call):
    expected = call(IMAGE)
    with torch.device("meta"):
        assert call(IMAGE).equal(expected)
        assert ssim(IMAGE, IMAGE).item() == pytest.approx(1)
        assert Downsample(2).A(IMAGE).is_cpu


def test_an_operator_is_uploaded_once_and_again_when_it_changes():
    kernel, image = torch.ones(3, 3), IMAGE.to("meta")
    Blur(kernel.clone()).A(image)  # Uploads what all operators of this size share.
    blur, copies = Blur(kernel), []
    for changed in (None, None, kernel, kernel.data):
        if changed is not None:
            changed.mul_(2)
        with Counts() as counts:
            blur.A(image)
        copies.append(counts.names["_to_copy"])
    assert copies == [1, 0, 1, 1]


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
    assert torch.get_rng_state().equal(state)


class HostWatch(TorchDispatchMode):
    """Records the size of the largest tensor that is made on the CPU."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.device.type == "cpu":
            self.largest = max(self.largest, result.numel())
        return result


def test_forward_and_backward_stay_on_the_meta_device(call, short_solves):
    image = IMAGE.to("meta").requires_grad_()
    call(image).sum().backward()  # Tables of indices are made on the host, once.
    with HostWatch() as watch:
        call(image).sum().backward()
    assert image.grad.is_meta
    assert watch.largest < IMAGE.numel()


def test_fake_tensors_mix_no_devices_and_read_no_values(call, short_solves):
    with FakeTensorMode(allow_non_fake_inputs=True):
        result = call(torch.empty(IMAGE.shape, device="meta"))
    assert (result.device.type, result.shape) == ("meta", IMAGE.shape)


def test_a_denoiser_takes_clips():
    clips = noisy(photo(16, 3).repeat(2, 5, 1, 1, 1))
    module, expected = (
        Denoiser("fast", content="video"),
        denoise_video(clips, 0.1, preset="fast"),
    )
    assert module(clips, 0.1).equal(expected) and module(clips[0], 0.1).equal(expected[0])
    with pytest.warns(UserWarning, match='content="video"'):
        as_volumes = Denoiser("fast")(clips, 0.1)
    assert Denoiser("fast", content="volume")(clips, 0.1).equal(as_volumes)
    with pytest.raises(ValueError, match="content"):
        Denoiser(content="clip")
