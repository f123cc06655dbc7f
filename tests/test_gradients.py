import pytest
import torch
from helpers import db, noisy, photo, randn, scattered
from torch.autograd import gradcheck

from torchgsr import Denoiser, Inpainter, Restorer, Settings, ops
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


@pytest.mark.parametrize("backend", ["svd", "eigh"])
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
