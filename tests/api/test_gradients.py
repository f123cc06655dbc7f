from functools import partial

import pytest
import torch
from helpers import BACKENDS, db, noisy, photo, randn, scattered
from torch.autograd import forward_ad, gradcheck
from torch.testing import assert_close

from torchgsr import (
    Denoiser,
    Inpainter,
    NoiseModel,
    Restorer,
    Settings,
    denoise,
    denoise_video,
    ops,
)
from torchgsr.operators import Blur

SMALL = Settings("fast", patch_size=3, group_size=6, search_radius=3, passes=2)


def leaf(value):
    return torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()


@pytest.mark.parametrize("shape", [(2, 4, 6), (6, 4)])
def test_shrinkage_ops(shape):
    groups = leaf(randn(*shape))
    assert gradcheck(ops.nnm, (groups, leaf(1.1)))
    assert gradcheck(ops.wnnm, (groups, leaf([0.1, 0.5, 0.9, 1.6])))
    assert gradcheck(
        lambda g, sigma: ops.wnnm(g, lambda s: ops.adaptive_weights(s, sigma, 6)),
        (groups, leaf(0.5)),
    )


def test_repeated_singular_values():
    assert gradcheck(
        lambda g: ops.nnm(g, 0.5), (leaf(torch.diag(torch.tensor([2.0, 2, 2, 0, 0]))),)
    )


@pytest.mark.parametrize("backend", ["svd", "eigh", "matmul"])
@pytest.mark.parametrize("channels", [1, 3])
def test_denoiser(backend, channels):
    y = leaf(noisy(photo(30, channels)[:, ::3, ::3], 0.05))
    assert gradcheck(Denoiser(SMALL, backend), (y, leaf(0.05)), eps=1e-7, fast_mode=True)


def test_denoiser_with_a_map_and_with_an_estimate():
    y = leaf(noisy(photo(12, 2)))
    assert gradcheck(
        Denoiser(SMALL), (y, leaf(0.1 + 0.01 * randn(1, 2, 12, 12))), eps=1e-7, fast_mode=True
    )
    assert gradcheck(Denoiser(SMALL), (y,), eps=1e-7, fast_mode=True)


def test_inpainter():
    y = leaf(noisy(photo(10)))
    mask = scattered(y, 0.3)
    assert gradcheck(
        lambda y, s: Inpainter(SMALL)(y, mask, s), (y, leaf(0.05)), eps=1e-7, fast_mode=True
    )


def test_restorer():
    blur = Blur(torch.ones(2, 2) / 4, "circular")
    y = leaf(noisy(photo(10), 0.02))
    assert gradcheck(
        lambda y, s: Restorer(SMALL)(y, blur, s),
        (y, leaf(0.02)),
        eps=1e-7,
        atol=1e-3,
        fast_mode=True,
    )


@pytest.mark.parametrize(
    "image", [torch.zeros(1, 16, 16), torch.ones(3, 16, 16), randn(1, 4, 4).repeat(1, 5, 5)]
)
@pytest.mark.parametrize("level", [0.0, 0.1])
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_finite_on_constant_and_repeating_images(image, level, preset):
    image, sigma = image.clone().requires_grad_(), torch.tensor(level, requires_grad=True)
    settings = Settings(preset, passes=2)
    results = (
        Denoiser(settings)(image, sigma),
        Denoiser(settings)(image),
        Inpainter(settings)(image, scattered(image), sigma),
        Restorer(settings)(image, Blur(torch.ones(2, 2) / 4), sigma),
    )
    for result in results:
        gradients = torch.autograd.grad(
            (result * randn(*image.shape)).sum(), (image, sigma), materialize_grads=True
        )
        assert all(gradient.isfinite().all() for gradient in gradients)


def test_sigma_can_be_learnt():
    clean, log_sigma = photo(32), torch.tensor(0.05).log().requires_grad_()
    optimiser, denoiser = torch.optim.Adam([log_sigma], 0.1), Denoiser("fast")
    for seed in range(12):
        optimiser.zero_grad()
        (
            denoiser(noisy(clean, seed=seed), log_sigma.exp()) - clean
        ).square().mean().log().backward()
        optimiser.step()
    held_out = noisy(clean, seed=99)
    assert db(denoiser(held_out, log_sigma.exp()), clean) > db(denoiser(held_out, 0.05), clean) + 3


def central_difference(function, x, direction, step=1e-7):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def assert_near(found, expected, share=1e-3):
    assert expected.norm() > 0 and (found - expected).norm() < share * expected.norm()


FUNCTIONS = {
    "eigh": partial(denoise, sigma=0.1, preset="fast"),
    "svd": partial(denoise, sigma=0.1, preset="fast", backend="svd"),
    "matmul": partial(denoise, sigma=0.1, preset="fast", backend="matmul"),
    "nnm": partial(denoise, sigma=0.1, preset=Settings("paper-nnm", passes=2, group_size=12)),
    "blind": partial(denoise, preset=SMALL),
    "model": partial(denoise, sigma=NoiseModel.poisson_gaussian(0.02, 0.03), preset=SMALL),
    "video": lambda x: denoise_video(torch.cat([x, 0.9 * x, 0.8 * x]), 0.1, preset=SMALL)[1:2],
    "inpaint": lambda x: Inpainter(SMALL)(x, scattered(x), 0.05),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_mode_and_the_second_derivative_equal_finite_differences(name):
    function, x, v = FUNCTIONS[name], noisy(photo(14)).double(), randn(1, 14, 14, seed=3).double()
    slope = central_difference(function, x, v)
    with forward_ad.dual_level():
        assert_near(forward_ad.unpack_dual(function(forward_ad.make_dual(x, v))).tangent, slope)
    assert_near(torch.func.jvp(function, (x,), (v,))[1], slope)
    assert_close(
        (torch.func.vjp(function, x)[1](v)[0] * v).sum(), (slope * v).sum(), rtol=1e-3, atol=0
    )

    gradient = torch.func.grad(lambda image: function(image).square().sum())
    bend = central_difference(gradient, x, v)
    assert_near(torch.func.jvp(gradient, (x,), (v,))[1], bend)
    (first,) = torch.autograd.grad(function(x := leaf(x)).square().sum(), x, create_graph=True)
    assert_near(torch.autograd.grad(first, x, v)[0], bend)


def test_numba_has_the_same_derivatives_in_float32():
    function, x, v = FUNCTIONS["eigh"], noisy(photo(20, 3)), randn(3, 20, 20, seed=3)
    gradient = torch.func.grad(lambda image: function(image).square().sum())
    for derivative in (
        lambda x, v: gradient(x),
        lambda x, v: torch.func.jvp(function, (x,), (v,))[1],
    ):
        assert_near(derivative(x, v).double(), derivative(x.double(), v.double()), 0.01)


def test_vmap_and_per_sample_gradients():
    images, sigmas = (
        torch.stack([noisy(photo(14), seed=n) for n in range(3)]),
        torch.tensor([0.02, 0.1, 0.4]),
    )
    function = Denoiser("fast")
    assert torch.func.vmap(function)(images, sigmas).equal(function(images, sigmas))
    gradient = torch.func.grad(lambda x, s: function(x, s).square().sum(), (0, 1))
    assert_close(torch.func.vmap(gradient)(images, sigmas), gradient(images, sigmas))


def test_a_rules_own_parameters_get_gradients_and_higher_orders_raise():
    x = noisy(photo(14)).double()

    def loss(weight, image=x):
        settings = Settings("fast", passes=2, rule=lambda s, sigma, k: (s - weight * sigma).relu())
        return denoise(image, 0.1, preset=settings).square().sum()

    assert gradcheck(loss, (leaf(3.0),), eps=1e-7, rtol=1e-3, check_forward_ad=True)
    (first,) = torch.autograd.grad(loss(3.0, x := leaf(x)), x, create_graph=True)
    with pytest.raises(NotImplementedError, match="no derivative of this order"):
        torch.autograd.grad(first.sum(), x)
    with pytest.raises(NotImplementedError, match="no derivative of this order"):
        torch.func.hessian(lambda groups: ops.nnm(groups, 1.0).square().sum())(randn(3, 4))


@pytest.mark.filterwarnings("ignore:Anomaly")
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_detect_anomaly_finds_nothing(backend, sigma):
    x = noisy(3 * photo(24, 3) - 1).clamp(0, 1).requires_grad_()
    with torch.autograd.detect_anomaly():
        denoise(x, sigma, preset=Settings("fast", passes=2), backend=backend).sum().backward()
    assert x.grad.isfinite().all()
