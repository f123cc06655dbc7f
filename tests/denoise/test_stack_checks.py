"""The checks on clips and volumes: each fault is mended, and a sound result is left alone."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import blobs, correlated, counts, db, noisy, randn, scattered, scene
from scipy import ndimage

from benchmarks.harness import movies
from torchgsr import NoiseModel, Settings, denoise, denoise_video, denoise_volume
from torchgsr._denoise import stacks
from torchgsr._measure import analysis

pytestmark = pytest.mark.filterwarnings("error")
CAMERAMAN = scene("camera", 128, 1)[0]
CELLS = 0.5 + correlated((48, 48), 0.05, 1.5, seed=7)


def fast(clip, sigma=None, **options):
    return denoise_video(clip, sigma, preset="fast", **options)


def in_tiles(clip, sigma=None):
    return torch.from_numpy(fast(clip.numpy(), sigma, out=np.empty_like(clip.numpy())))


def unchecked(function, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stacks, "can_be_checked", lambda *_: False)
        return function(*arguments)


def dim():
    return noisy(CELLS.expand(20, -1, -1), 0.3)


@pytest.fixture
def low_estimates(monkeypatch):
    """An estimator that reads a third of the level, as it may of interpolated noise."""
    measure = analysis.measure_noise

    def too_low(*arguments):
        noise = measure(*arguments)
        return noise._replace(levels=noise.levels / 3)

    monkeypatch.setattr(analysis, "measure_noise", too_low)


@pytest.mark.parametrize("sigma", [None, 0.3])
def test_a_dim_still_scene_comes_near_the_best_blur_of_its_mean(sigma):
    y = dim()
    best = max(db(torch.tensor(ndimage.gaussian_filter(y.mean(0), s)), CELLS) for s in (1, 1.5, 2))
    assert db(fast(y, sigma), CELLS) > best - 1.5 > db(unchecked(fast, y, sigma), CELLS)


def test_tiles_mend_it_alike_and_show_no_seam(small_tiles):
    cells = 0.5 + correlated((40, 120), 0.05, 1.5, seed=7)
    y = noisy(cells.expand(16, -1, -1), 0.3)
    whole, parts = fast(y), in_tiles(y)
    assert not parts.equal(whole)
    assert db(parts, cells) > db(whole, cells) - 0.2 > db(unchecked(fast, y), cells) + 1
    steps = [(one - cells).diff(dim=2).square().mean((0, 1)) for one in (parts, whole)]
    assert (steps[0] < 1.5 * steps[1]).all()


@pytest.mark.parametrize("function", [fast, in_tiles])
def test_the_level_comes_from_the_differences_if_it_was_read_too_low(function, low_estimates):
    clean = CAMERAMAN[:48, :48] * torch.linspace(1, 0.8, 12)[:, None, None]
    y = noisy(clean, 0.05)
    assert db(function(y), clean) > db(fast(y, 0.05), clean) - 1.5


def test_sparse_counts_are_recognised():
    rates = 0.005 + 8 * (CELLS - 0.56).relu().expand(16, -1, -1)
    y, detector = 100 + 4 * counts(rates), NoiseModel.poisson_gaussian(4, offset=100)
    with warnings.catch_warnings(action="ignore"):  # The estimator may say that it is unsure.
        blind = fast(y)
    assert db(blind, 100 + 4 * rates) > db(fast(y, detector), 100 + 4 * rates) - 1


def test_a_level_from_the_user_is_kept():
    y = noisy(CAMERAMAN[:32, :32].expand(8, -1, -1), 0.05)
    for sigma in 0.01, NoiseModel.poisson_gaussian(0, 0.01):
        assert (fast(y, sigma) - y).std() < 0.012


@pytest.mark.parametrize("function", [fast, in_tiles])
def test_coarse_change_is_kept_with_a_warning(function):
    clean = CAMERAMAN[:48, :48] + correlated((9, 48, 48), 0.02, 4, seed=3)
    y = noisy(clean, 0.003)
    with pytest.warns(UserWarning, match="the frames differ by far more") as caught:
        assert db(function(y), clean) > db(y, clean)
    assert len(caught) == 1


def test_a_clean_scene_that_trembles_is_not_noise():
    clean = torch.tensor(movies.shifted(CAMERAMAN[32:96, 32:96].numpy(), 0.4 * randn(9, 2).numpy()))
    assert db(fast(clean), clean) > 50


@pytest.mark.parametrize("function", [fast, in_tiles])
def test_flashes_of_one_frame_keep_their_height(function):
    radius = torch.hypot(*torch.meshgrid(*[torch.arange(32.0) - 16] * 2, indexing="ij"))
    cell, fires = (-(radius - 6).square() / 3).exp(), torch.arange(30) % 7 == 5
    y = counts(40 + 100 * cell * (1 + 0.12 * fires[:, None, None]))

    def height(clip):
        trace = (clip * cell).sum((1, 2))
        return float(trace[fires].mean() - trace[~fires].mean())

    assert height(unchecked(function, y)) < 0.7 * height(y)
    assert height(function(y)) == pytest.approx(height(y), rel=0.15)


@pytest.mark.parametrize("speed", [0, 0.2, 1.5])
def test_an_ordinary_clip_with_a_fixed_pattern_loses_nothing(speed):
    shifts = np.arange(8)[:, None] * [0, speed]
    clean = torch.tensor(movies.shifted(CAMERAMAN.numpy(), shifts))[:, 40:88, 40:88]
    y = noisy(clean, 0.04) + 0.02 * randn(48, 48, seed=1) + 0.015 * randn(48, seed=2)
    assert db(fast(y), clean) > db(unchecked(fast, y), clean) - 0.05


@pytest.mark.parametrize("function", [fast, in_tiles])
def test_a_frozen_part_is_as_clean_as_an_image_would_be(function):
    clean = CAMERAMAN[:48, :64].expand(6, -1, -1)
    y, part = noisy(clean, 0.06), np.s_[..., :27]
    y[part] = y[0][part]
    alone = db(denoise(y[0], 0.06, preset="fast")[part], clean[0][part])
    assert db(function(y)[part], clean[part]) > alone - 1


def test_noise_with_no_low_frequencies_does_not_take_a_volume_with_it():
    clean = blobs(18, 48, 48)
    noise = correlated(clean.shape, 1, 0.7).diff(dim=2, prepend=torch.zeros(18, 48, 1))
    y = clean + noise / noise.std()

    def volume(y):
        return denoise_volume(y, preset="fast")

    assert db(volume(y), clean) > db(unchecked(volume, y), clean) + 1


def test_mending_keeps_batches_holes_alpha_and_callbacks():
    y, estimates = dim()[:12, None, :32, :32], []
    other = noisy(CAMERAMAN[:32, :32].expand_as(y), 0.02)
    both = fast(torch.stack([other, y]), callback=estimates.append)
    assert both[1].equal(fast(y)) and both[0].equal(fast(other)) and estimates[-1].equal(both)
    assert not both[1].equal(unchecked(fast, y))

    holes = ~scattered(y, 0.05).expand_as(y)[:, 0].numpy()
    results = [fast(np.ma.array(np.where(holes, v, y[:, 0]), mask=holes)) for v in (0, 99)]
    assert np.array_equal(*(one.compressed() for one in results))

    rgba = torch.cat([y, y.flip(0), y.roll(5, 0), torch.ones_like(y)], 1)
    rgba[:, 3, :9] = 0
    assert fast(rgba)[:, 3].equal(rgba[:, 3])


def test_the_gradient_of_a_mended_clip_equals_finite_differences():
    y, settings = dim()[:16, :20, :20].double(), Settings("fast", passes=1)
    direction, weights = (randn(*y.shape, seed=seed).double() for seed in (1, 2))

    def total(y):
        return (denoise_video(y, 0.3, preset=settings) * weights).sum()

    slope = (total(y + 1e-7 * direction) - total(y - 1e-7 * direction)) / 2e-7
    assert total(y) != unchecked(total, y)
    (gradient,) = torch.autograd.grad(total(y.requires_grad_()), y)
    assert float((gradient * direction).sum()) == pytest.approx(float(slope), rel=1e-3)


def test_a_faint_still_scene_does_not_flicker():
    clean = 0.2 * blobs(64, 64).expand(10, -1, -1)
    white = noisy(torch.zeros(10, 64, 65), 1.0)
    y = clean + 0.2 * (white[..., 1:] + 0.3 * white[..., :-1])
    model = replace(NoiseModel.poisson_gaussian(0, 0.18), leeway=[0.3])

    def clip(y):
        return denoise_video(y, model, preset="fast")

    assert clip(y).diff(dim=0).std() < unchecked(clip, y).diff(dim=0).std() / 2
    assert db(clip(y), clean) > db(unchecked(clip, y), clean) + 1


@pytest.mark.parametrize("function", [fast, in_tiles])
@pytest.mark.parametrize("motion", ["passing", "ripples"])
def test_what_moves_before_a_fixed_camera_is_not_taken_for_flicker(function, motion):
    still = CAMERAMAN[32:96, 32:96].numpy()
    if motion == "passing":
        clean = movies.with_passing_square(still, still[:24, :24].T, 12, 13)
    else:
        clean = movies.with_ripples(still, 12, 1.5)
    y = noisy(clean := torch.tensor(clean), 0.04)
    with warnings.catch_warnings(action="ignore"):
        assert db(function(y), clean) > db(unchecked(function, y), clean) - 0.1


def test_a_small_thing_that_crosses_a_faint_scene_is_not_smoothed_with_its_flicker():
    faint = 0.2 * blobs(96, 96).numpy()
    clean = torch.tensor(movies.with_passing_square(faint, np.eye(8), 10, 11))
    y = clean + 0.2 * torch.tensor(movies.noise(clean.shape, 0.45))
    model = replace(NoiseModel.poisson_gaussian(0, 0.18), leeway=[0.3])
    result, plain, is_thing = fast(y, model), unchecked(fast, y, model), clean == 1
    assert db(result, clean) > db(plain, clean) + 1
    assert result[is_thing].mean() > 0.9 * plain[is_thing].mean()
