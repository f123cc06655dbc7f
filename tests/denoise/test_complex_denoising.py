"""Complex images in `denoise`, `inpaint` and the loss, against their parts as two real channels."""

import numpy as np
import pytest
import torch
from helpers import db, noisy, photo, randn, scattered
from torch.testing import assert_close

import torchgsr

SIZES = photo(48)
ROWS, COLUMNS = torch.meshgrid(*[torch.linspace(-1, 1, 48)] * 2, indexing="ij")
CLEAN = SIZES * torch.exp(1j * (2 * ROWS + 3 * COLUMNS**2))
NOISY, TURN = noisy(CLEAN), complex(np.exp(1.1j))


def fast(image, sigma=0.07, **options):
    return torchgsr.denoise(image, sigma, preset="fast", **options)


def score(image, truth):
    return db((image - truth).abs(), 0)


def gain_over_two_channels(function, y, truth):
    apart = torch.complex(*function(torch.cat([y.real, y.imag])).chunk(2))
    return score(function(y), truth) - score(apart, truth)


@pytest.mark.parametrize(
    ("clean", "least"),
    [
        (CLEAN, 1),
        (CLEAN * torch.exp(40j * ROWS), 2),
        (SIZES * torch.exp(9j * randn(48, 48)), -0.1),
        (SIZES * torch.exp(2j * SIZES.mT), -0.1),
        (SIZES - SIZES.mean() + 0j, 0),
    ],
    ids=["smooth", "steep", "random", "rough", "signed"],
)
def test_a_smooth_phase_is_taken_out_and_any_other_does_no_harm(clean, least):
    assert gain_over_two_channels(fast, noisy(clean), clean) > least


@pytest.mark.parametrize("jump", [0, 2])
def test_volumes_whose_phase_may_jump_between_slices(jump):
    planes = [CLEAN[:, n : n + 24, :24] * np.exp(1j * jump * n * n) for n in range(6)]
    clean = torch.stack(planes, 1)

    def denoise(volume):
        return torchgsr.denoise_volume(volume, 0.07, preset="fast")

    assert gain_over_two_channels(denoise, noisy(clean), clean) > 0.5


@pytest.mark.filterwarnings("ignore:it is hard to tell")
@pytest.mark.parametrize("sigma", [0.07, None])
def test_a_global_phase_changes_nothing(sigma):
    y = NOISY.cdouble()
    assert score(fast(TURN * y, sigma), TURN * fast(y, sigma)) > 100


@pytest.mark.filterwarnings("ignore:it is hard to tell")
def test_the_measured_model_is_the_one_that_denoise_uses():
    model = torchgsr.estimate_noise(NOISY)
    assert score(fast(NOISY, model), fast(NOISY, None)) > 80
    np.testing.assert_array_equal(*model.levels)


def test_a_real_image_stored_as_complex_is_filtered_as_real():
    y = noisy(photo(32, 3), 0.07)
    assert_close(fast(y + 0j), fast(y) + 0j)
    assert score(fast(TURN * y), TURN * fast(y)) > 60


def test_each_image_of_a_batch_is_as_it_would_be_alone():
    batch = torch.stack([NOISY, NOISY.real + 0j, NOISY.mT * TURN])[..., :31, :33]
    for some in batch, batch[::2]:
        assert fast(some).equal(torch.stack([fast(one) for one in some]))


def test_what_has_no_noise_comes_back_exactly():
    assert fast(NOISY, 0).equal(NOISY) and not fast(0 * NOISY).any()
    assert fast(NOISY, torch.tensor([0.07, 0]).view(1, 2, 1, 1)).imag.equal(NOISY.imag)


@pytest.mark.usefixtures("small_tiles")
def test_tiles_score_as_the_whole_does():
    clean = photo(96)[0] * torch.exp(1j * torch.linspace(-3, 3, 96) ** 2)
    y = noisy(clean).numpy()
    tiled, whole = (torch.tensor(fast(y, out=out)) for out in (np.empty_like(y), None))
    assert not tiled.equal(whole) and -0.05 < score(tiled, clean) - score(whole, clean) < 0.3


def test_inpainting_gains_and_keeps_what_was_observed():
    seen = scattered(CLEAN)

    def fill(image):
        return torchgsr.inpaint(image.where(seen, torch.nan), seen, preset="fast")

    assert fill(CLEAN)[:, seen].equal(CLEAN[:, seen])
    assert gain_over_two_channels(fill, CLEAN, CLEAN) > 0.5


def test_the_loss_ignores_a_global_phase_and_nearly_all_of_a_smooth_one():
    loss = torchgsr.GroupSparsityLoss(backend="eigh")
    assert_close(loss(TURN * NOISY), loss(NOISY))
    flat, apart = loss(SIZES + 0j), loss(torch.cat([CLEAN.real, CLEAN.imag]))
    assert abs(loss(CLEAN) - flat) < 0.25 * (apart - flat)


@pytest.mark.parametrize(
    "function", [torchgsr.GroupSparsityLoss(backend="eigh"), lambda y: fast(y, backend="eigh")]
)
def test_gradients_match_differences_and_are_finite_in_an_empty_background(function):
    y, direction = NOISY[:, :20, :20].cdouble(), randn(1, 20, 20, seed=1, dtype=torch.cdouble)

    def size(image):
        return function(image).abs().square().sum()

    slope = (torch.func.grad(size)(y).conj() * direction).real.sum()
    difference = (size(y + 1e-8 * direction) - size(y - 1e-8 * direction)) / 2e-8
    assert_close(slope, difference, rtol=1e-3, atol=0)
    assert torch.func.grad(size)(y * (torch.arange(20) > 12)).isfinite().all()
