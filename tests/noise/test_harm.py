"""The default call leaves alone what is not noise, and says so when it cannot tell."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import correlated, counts, db, hard_to_tell, noisy, photo, randn, scene
from PIL import Image, ImageDraw
from scipy import ndimage

from benchmarks.harness import unfamiliar
from benchmarks.harness.drawings import KINDS, UNSEEN_FONTS, drawing
from torchgsr import NoiseModel, Settings, denoise, denoise_video, estimate_noise, inpaint

FACE, MAN = scene("astronaut", 160), scene("camera", 160, 1)


def fast(image, sigma=None, **options):
    return denoise(image, sigma, preset="fast", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_drawings_are_kept_when_clean_and_cleaned_when_noisy(kind):
    for seed in 100, 101:
        clean = drawing(kind, seed, UNSEEN_FONTS, 160) / 255
        assert db(fast(clean), clean) > 42
        y = noisy(clean, 0.05)
        assert db(fast(y), clean) > db(fast(y, 0.05), clean) - 1


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_dense_print_is_cleaned_nearly_as_well_as_with_any_sigma(sigma):
    page = Image.new("L", (384, 384), 215)
    letters = np.random.default_rng(0).choice(list("abcdefghijklmnoprstuvwy  "), (9, 30))
    for row, line in enumerate(letters):
        ImageDraw.Draw(page).text((0, 44 * row), "".join(line), 30, font_size=33)
    clean = torch.tensor(np.array(page.reduce(3)))[None] / 255
    y = noisy(clean, 0.05)
    best = max(db(denoise(y, one), clean) for one in (0.06, 0.075))
    assert db(denoise(y, sigma), clean) > best - 0.5


@pytest.mark.parametrize("name", ["grass", "gravel", "text", "page"])
def test_texture_that_fills_the_frame_is_kept(name):
    clean = scene(name, 160, 1)
    assert db(fast(clean), clean) > 36


@pytest.mark.parametrize("seed", range(4))
def test_points_of_light_keep_their_height(seed):
    y, places = 1500 + (1.7 * randn(128, 128, seed=seed)).round(), np.s_[9::23, 5 + seed :: 41]
    y[places] += 170
    assert (fast(y)[places] - 1500).min() > 0.9 * 170
    assert estimate_noise(y).level(1e5) < 2.5


def test_when_it_cannot_tell_it_is_gentle_and_says_so_once():
    model = estimate_noise(y := hard_to_tell())
    assert model.confidence < 0.6 and f"{model.confidence:.0%} sure" in str(model)
    with pytest.warns(UserWarning, match="hard to tell.*pass sigma") as caught:
        gentle = fast(y.expand(2, -1, -1, -1))
    assert len(caught) == 1
    assert 0.1**2 / 100 < (gentle - y).square().mean() < 0.1**2 / 2
    with warnings.catch_warnings(action="error"):
        fast(FACE + correlated(FACE.shape, 0.08, 0.8))
        fast(y, model)  # A model that was passed is the user's own choice.


def test_a_still_texture_in_a_clip_is_not_noise():
    wall = (0.5 + correlated((1, 64, 64), 0.055, 0.6, seed=9)).expand(8, -1, -1)
    y = noisy(wall, 0.03)
    blind, known = (db(denoise_video(y, s, preset="fast"), wall) for s in (None, 0.03))
    assert blind > known - 0.5


@pytest.mark.parametrize("sigma", [None, 0.05])
def test_repeated_frames_count_once(sigma):
    y = noisy(torch.stack([MAN[0, n : n + 64, :64] for n in range(4)]), 0.05)
    once, held = (
        denoise_video(one, sigma, preset="fast") for one in (y, y.repeat_interleave(3, 0))
    )
    torch.testing.assert_close(held, once.repeat_interleave(3, 0))


def test_a_level_that_changes_across_the_frame():
    line = torch.linspace(-1, 1, 160)
    levels = 0.025 + 0.07 * torch.exp(-(line**2 + line[:, None] ** 2) / 0.35)
    y = FACE + levels * randn(*FACE.shape)
    assert db(fast(y), FACE) > db(fast(y, levels), FACE) - 0.5
    assert "across the frame" in str(model := estimate_noise(y))
    assert db(fast(y, model), fast(y)) > 55
    assert "across the frame" not in str(estimate_noise(noisy(FACE, 0.05)))


def test_a_spectrum_with_a_direction():
    noise = torch.tensor(ndimage.gaussian_filter1d(randn(1, 160, 160).numpy(), 1.0, axis=1))
    (spectrum,) = estimate_noise(MAN + 0.1 * noise / noise.std()).spectrum
    assert spectrum[0, 6] > 4 * spectrum[6, 0]


@pytest.mark.parametrize("share", [0.05, 0.2])
def test_salt_and_pepper(share):
    clean, chance = (
        MAN.clamp(0.02, 0.98),
        torch.rand(MAN.shape, generator=torch.Generator().manual_seed(0)),
    )
    y = clean.where(chance >= share, (chance < share / 2).float())
    as_holes = inpaint(y, chance >= share, preset="fast")
    assert db(fast(y, hot_pixels=True), clean) > db(as_holes, clean) - 1
    with pytest.warns(UserWarning, match="hot_pixels=True"):
        fast(y)


def test_salt_goes_although_a_few_pixels_are_brighter():
    clean = MAN.clamp(0.02, 0.9)
    y = clean.where(torch.rand(MAN.shape, generator=torch.Generator().manual_seed(0)) > 0.15, 1)
    expected = db(fast(y, hot_pixels=True), clean)
    y[0, 20:140:30, 50] = 1.01
    assert db(fast(y, hot_pixels=True), clean) > expected - 0.5 > db(y, clean) + 15


def test_strong_column_offsets_go_but_a_weave_stays():
    columns, rows = 0.04 * randn(1, 160, seed=1), 0.04 * randn(160, 1, seed=2)
    y = noisy((cup := scene("coffee", 160, 1)) + columns, 0.008)
    assert db(fast(y), cup) > db(y, cup) + 6
    cloth = 0.6 + columns + rows
    with pytest.warns(UserWarning, match="hard to tell"):
        assert db(fast(y := noisy(cloth, 0.02)), cloth) > db(y, cloth)


def test_unfamiliar_textures_are_kept_or_get_a_warning():
    silent = []
    for kind in unfamiliar.KINDS:
        (clean,) = unfamiliar.unfamiliar(kind, 1)
        with warnings.catch_warnings(record=True, action="always") as said:
            silent += [kind] * (db(fast(clean) / 255, clean / 255) < 35 and not said)
    assert not silent


def test_a_picture_far_from_the_corpus_gets_a_gentle_model():
    (clean,) = unfamiliar.unfamiliar("fingerprint", 1)
    y = noisy(clean, 4)
    assert estimate_noise(y).confidence < 0.15
    with pytest.warns(UserWarning, match="hard to tell"):
        assert db(fast(y), clean) > db(y, clean)


@pytest.mark.parametrize("kind", ["rendered", "enlarged"])
def test_noise_of_renders_and_interpolated_images_is_found(kind):
    if kind == "rendered":
        paths = torch.tensor(np.random.default_rng(0).gamma(8, 1 / 8, FACE.shape[1:])).float()
        clean, y = FACE, FACE * paths ** (1 / 2.2)
    else:
        both = torch.stack([MAN, noisy(MAN, 0.06)])[..., :100, :100]
        clean, y = torch.nn.functional.interpolate(both, scale_factor=2, mode="bicubic")
    assert db(fast(y), clean) > db(y, clean) + 3


def test_zeros_far_outside_the_noise_stay_zeros():
    depth = 1 + MAN[0]
    y = noisy(depth, 0.02)
    y[40:60, 30:50] = 0
    with pytest.warns(UserWarning, match="exact zeros"):
        result = fast(y)
    assert not result[40:60, 30:50].any()
    masked = torch.tensor(fast(np.ma.masked_equal(y.numpy(), 0)).filled(0))
    assert db(result, masked) > 60 > db(result, y)


@pytest.mark.parametrize("peak", [0.3, 30])
def test_a_known_model_is_no_worse_than_none_on_a_cube(peak):
    lines = torch.exp(-((torch.arange(48.0)[:, None] - torch.tensor([9, 22, 37])) ** 2) / 8) + 0.03
    clean = peak * torch.einsum("bc,chw->bhw", lines, photo(48, 3))
    y = counts(clean)
    assert db(fast(y, NoiseModel.poisson_gaussian(1)), clean) > db(fast(y), clean) - 0.1


def test_luma_and_chroma_have_strengths_of_their_own():
    y = noisy(FACE[:, :96, :96], 0.05)

    def changes(strength, chroma, sigma=None):
        change = denoise(y, sigma, preset=Settings("fast", strength, chroma_strength=chroma)) - y
        return float(change.mean(0).std()), float((change - change.mean(0)).std())

    luma, chroma = changes(1, None)
    assert changes(1, 0) == (pytest.approx(luma, rel=0.3), pytest.approx(0, abs=1e-6))
    assert changes(0, 1) == (pytest.approx(0, abs=1e-6), pytest.approx(chroma, rel=0.15))
    assert changes(0, 0) == (0, 0)
    luma, chroma = changes(1, 1, 0.035)
    assert changes(1, 3, 0.035)[1] > 1.15 * chroma
    assert changes(1, 3, 0.035)[0] == pytest.approx(luma, rel=0.15)


def test_a_model_without_the_newer_fields_is_even_and_sure():
    model = NoiseModel.poisson_gaussian(2.0, 1.0)
    assert NoiseModel(*model.__reduce__()[1][:8]) == model == replace(model, confidence=1.0)
