"""The prior inside models that learn."""

import copy
import pickle

import pytest
import torch
from helpers import BACKENDS, db, noisy, photo, randn, scattered
from torch import nn
from torch.testing import assert_close

from torchgsr import (
    Denoiser,
    GroupSparsityLoss,
    Settings,
    denoise,
    estimate_sigma,
    inpaint,
    restore,
)
from torchgsr.operators import Blur, Downsample, Mask
from torchgsr.transforms import Denoise

CLEAN = photo(32)[None]
FROZEN = Settings("fast", frozen_filters=True)


class Rule(nn.Module):
    def __init__(self):
        super().__init__()
        self.c = nn.Parameter(torch.ones(()))

    def forward(self, values, sigma, size):
        return (values - self.c * size * sigma**2 / (values + 1e-6)).relu()


@pytest.mark.parametrize("make", [Denoiser, lambda preset: Denoise(preset=preset)])
def test_a_rule_is_registered(make):
    module = pickle.loads(pickle.dumps(make(Settings("fast", rule=Rule())))).double()
    assert list(module.state_dict()) == ["rule.c"]
    assert module.preset.rule.c.dtype == torch.float64
    module(noisy(CLEAN).double()).square().sum().backward()
    assert module.rule.c.grad != 0


def test_the_rule_and_the_loss_get_gradients_under_ddp(tmp_path):
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        model = nn.Sequential(Denoiser(Settings("fast", rule=Rule())), GroupSparsityLoss())
        parallel = nn.parallel.DistributedDataParallel(model)
        for seed in range(2):
            parallel(noisy(CLEAN, seed=seed)).backward()
    finally:
        torch.distributed.destroy_process_group()
    assert model[0].rule.c.grad < 0


def test_a_blur_learns_its_kernel():
    true, blur = torch.tensor([[0.2, 0.5, 0.3]]), Blur(nn.Parameter(torch.ones(1, 1, 1, 3) / 3))
    x, optimiser = randn(1, 16, 16), torch.optim.SGD(blur.parameters(), 0.3)
    for _ in range(30):
        optimiser.zero_grad()
        (blur(x) - Blur(true).A(x)).square().mean().backward()
        optimiser.step()
    assert_close(copy.deepcopy(blur).state_dict()["kernel"][0, 0], true, atol=1e-3, rtol=0)
    optimiser.zero_grad()
    restore(CLEAN, blur, 0.02, preset=Settings("fast", passes=2)).square().sum().backward()
    assert 0 < blur.kernel.grad.norm() < torch.inf


@pytest.mark.parametrize("make", [Blur, lambda kernel: Downsample(2, kernel)])
def test_an_operator_can_be_built_in_a_compiled_graph(make):
    def through(kernel):
        operator = make(kernel.softmax(1))
        return restore(operator.A(CLEAN), operator, 0.02, preset=Settings("fast", passes=2))

    torch.compiler.reset()
    compiled, kernel = torch.compile(through, fullgraph=True, backend="aot_eager"), randn(1, 3)
    assert db(compiled(kernel), through(kernel)) > 60


def test_a_learnt_sigma_counts_by_its_size():
    y, sigma = noisy(CLEAN), torch.tensor(-0.1, requires_grad=True)
    assert denoise(y, sigma, preset="fast").equal(denoise(y, 0.1, preset="fast"))
    assert restore(y, Blur([[1.0]]), sigma=[sigma], preset="fast").isfinite().all()
    with pytest.raises(ValueError, match="0 or more"):
        denoise(y, sigma.detach())


@pytest.mark.parametrize("backend", BACKENDS)
def test_frozen_filters_change_no_result_and_amplify_nothing(backend):
    y, v = noisy(CLEAN[..., :24, :24], 0.05).requires_grad_(), randn(1, 1, 24, 24)
    x = denoise(y, 0.05, preset=FROZEN, backend=backend)
    assert x.equal(denoise(y, 0.05, preset="fast", backend=backend))
    for _ in range(15):
        (v,) = torch.autograd.grad(x, y, v / v.norm(), retain_graph=True)
    assert 0.8 < v.norm() < 1.02


@pytest.mark.parametrize("is_fixed_point", [False, True])
def test_deepinvs_unfolded_and_equilibrium_models_train(is_fixed_point):
    from benchmarks.suites.loss import train_unrolled

    losses = train_unrolled(CLEAN, is_fixed_point, steps=8)
    assert losses[-1] < 0.99 * losses[0]


@pytest.mark.parametrize("shape", [(2, 64, 8, 3), (1, 1024, 6, 6), (1, 40, 40, 3)])
def test_any_feature_map_is_accepted(shape):
    assert Denoiser("fast")(randn(*shape), 1.0).std() < 0.7


def test_a_dead_channel_is_not_alpha():
    features = torch.cat([noisy(photo(32, 3)), torch.zeros(1, 32, 32)]).requires_grad_()
    (gradient,) = torch.autograd.grad(
        (denoise(features, 0.1, preset="fast") * randn(4, 32, 32))[3].sum(), features
    )
    assert gradient[:3].any()


def test_many_channels_have_as_small_a_gradient_with_a_measured_level():
    clean = torch.einsum("bc,chw->bhw", randn(64, 3), photo(32, 3)).relu()
    y = noisy(clean, 0.1).requires_grad_()
    given, measured = (
        torch.autograd.grad((denoise(y, s, preset="fast") - clean).square().sum(), y)[0].norm()
        for s in (0.1, None)
    )
    assert measured < 2 * given


def test_a_compiled_estimate_knows_its_channel_axis():
    def mean_level(image):
        levels = estimate_sigma(image, per_channel=True, channel_axis=-1)
        return levels.sum() / levels.shape[1]

    image = noisy(photo(32, 3)).permute(1, 2, 0).contiguous()
    assert torch.compile(mean_level, backend="aot_eager", fullgraph=True)(image) == mean_level(
        image
    )


def test_a_soft_mask_is_announced():
    soft = scattered(CLEAN) * torch.linspace(0.1, 1, 32)
    for call in lambda: Mask(soft), lambda: inpaint(CLEAN, soft, preset=Settings("fast", passes=1)):
        with pytest.warns(UserWarning, match="shades"):
            call()
