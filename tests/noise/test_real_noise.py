"""The call with no options, on each kind of noise, against what a user could do by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import skimage.data
import torch
from helpers import as_jpeg, correlated, counts, db, noisy, photo, randn, scene
from scipy import ndimage
from skimage.transform import iradon, radon, resize

from benchmarks.harness import noises
from torchgsr import NoiseModel, denoise, estimate_noise

COLOUR, GREY = scene("coffee", 160), scene("camera", 160, 1)


def fast(image, sigma=None, **options):
    return denoise(image, sigma, preset="fast", **options)


def by_hand(y, clean, *sigmas):
    """The best that white noise of any of these levels gives."""
    return max(db(fast(y, sigma), clean) for sigma in sigmas)


@pytest.mark.parametrize("peak", [1, 8, 200])
def test_photon_noise_is_as_good_as_anscombe_and_keeps_the_flux(peak):
    y = counts(GREY * peak)
    d = fast(2 * (y + 3 / 8).sqrt(), 1).clamp(min=1.5**0.5)
    peer = d**2 / 4 + 1.5**0.5 * (0.25 / d + 0.625 / d**3) - 1.375 / d**2 - 0.125
    for model, slack in (NoiseModel.poisson_gaussian(1), 0.1), (None, 0.4):
        result = fast(y, model)
        assert db(result / peak, GREY) > db(peer / peak, GREY) - slack
        assert float(result.sum()) == pytest.approx(float(y.sum()), rel=0.02)


def test_a_detectors_curve_is_recovered():
    y = 3 * counts(100 * scene("camera", 400, 1)) + 4 * randn(1, 400, 400) + 50
    brightness = np.array([80.0, 150, 230])
    expected = NoiseModel.poisson_gaussian(3, 4, 50).level(brightness)
    np.testing.assert_allclose(expected[0], np.sqrt(3 * (brightness - 50) + 16))
    np.testing.assert_allclose(estimate_noise(y).level(brightness), expected, rtol=0.12)


@pytest.mark.parametrize("width", [0.6, 1.0, 1.5])
def test_correlated_noise(width):
    y = COLOUR + correlated(COLOUR.shape, 0.04, width)
    assert db(fast(y), COLOUR) > by_hand(y, COLOUR, 0.06, 0.1, 0.16) - 0.3


@pytest.mark.parametrize("name", ["coffee", "astronaut", "chelsea"])
def test_one_count_keeps_its_flux_in_any_scene(name):
    y = counts(scene(name, 160, 1))
    assert float(fast(y).sum()) == pytest.approx(float(y.sum()), rel=0.01)


def test_a_known_spectrum_in_bm3ds_convention():
    white = NoiseModel.from_spectrum(np.full((160, 160), 0.1**2 * 160**2))
    assert db(fast(noisy(GREY), white), fast(noisy(GREY), 0.1)) > 60
    kernel = np.zeros((160, 160))
    kernel[0, :15] = 0.03 * np.cos(np.arange(15) * 1.3)  # Stripes.
    gain = np.fft.fft2(kernel)
    y = GREY + torch.tensor(np.fft.ifft2(np.fft.fft2(randn(160, 160)) * gain).real).float()
    model = NoiseModel.from_spectrum(np.abs(gain) ** 2 * 160**2)
    assert db(fast(y, model), GREY) > by_hand(y, GREY, 0.08, 0.13, 0.2) + 1


@pytest.mark.parametrize("quality", [50, 65, 80, 95])
def test_no_jpeg_quality_switches_it_off(quality):
    y = as_jpeg(noisy(COLOUR, 0.05), quality)
    assert db(fast(y), COLOUR) > by_hand(y, COLOUR, 0.055) - 0.7


def test_no_crop_switches_it_off():
    y = as_jpeg(noisy(COLOUR, 0.05), 75)
    levels = [
        estimate_noise(y[:, n : n + 120, n : n + 120]).level(0.5).mean() for n in range(0, 40, 5)
    ]
    assert max(levels) < 1.5 * min(levels)


def test_clipped_shadows_and_highlights_come_back():
    clean = (2 * GREY - 0.3).clamp(0, 1)
    y = noisy(clean, 0.15).clamp(0, 1)
    assert db(fast(y), clean) > by_hand(y, clean, 0.12, 0.15) + 0.5
    assert fast(y)[clean == 0].mean() < y[clean == 0].mean() / 2


def test_speckle():
    clean = GREY**2 + 0.01
    y = clean * torch.tensor(np.random.default_rng(0).gamma(4, 1 / 4, clean.shape)).float()
    assert db(fast(y), clean) > db(1.139 * fast(y.log(), 0.533).exp(), clean) - 0.7


PHANTOM = resize(skimage.data.shepp_logan_phantom(), (160, 160))


def test_rician_noise():
    clean = torch.tensor(PHANTOM).float()
    y, tissue = torch.hypot(noisy(clean, 0.08), noisy(0 * clean, 0.08, 1)), clean > 0.1
    assert db(fast(y)[tissue], clean[tissue]) > db(fast(y, 0.08)[tissue], clean[tissue]) - 0.5


def test_ct_noise():
    angles = np.linspace(0, 180, 200, endpoint=False)
    sinogram = torch.tensor(radon(PHANTOM, angles))
    clean, y = (
        torch.tensor(iradon(s.numpy(), angles, filter_name="shepp-logan")).float()
        for s in (sinogram, noisy(sinogram, 0.8))
    )
    assert db(fast(y), clean) > by_hand(y, clean, 0.03, 0.04, 0.05) - 1


@pytest.mark.parametrize("shape", [(160, 1), (1, 160)])
def test_banding(shape):
    y = noisy(GREY, 0.02) + 0.03 * randn(*shape, seed=5)
    assert estimate_noise(y).banding[0, shape.index(160)] == pytest.approx(0.03, rel=0.25)
    assert db(fast(y), GREY) > by_hand(y, GREY, 0.02, 0.04, 0.07) + 1
    assert not estimate_noise(noisy(scene("brick", 160, 1), 0.02)).banding.any()


@pytest.mark.parametrize("value", [0.06, 0.5, 0.95])
def test_quiet_bars_do_not_set_the_level(value):
    clean, y = COLOUR.clone(), noisy(COLOUR, 0.05)
    for bar in np.s_[:, :24], np.s_[:, -24:]:
        clean[bar], y[bar] = value, noisy(torch.full_like(y[bar], value), 0.002)
    assert db(fast(y), clean) > by_hand(y, clean, 0.05) - 1


def test_cloth_keeps_its_weave():
    index = torch.arange(128.0)
    weave = 0.06 * torch.sin(1.4 * index) * torch.sin(1.1 * index[:, None])
    result = fast(photo(128, 3) + weave + correlated((3, 128, 128), 0.015, 0.7))
    assert ((result - photo(128, 3)) * weave).mean() / weave.square().mean() > 0.8


def test_a_sky_has_no_blotches():
    sky = (
        torch.linspace(0.4, 0.6, 160).expand(3, 160, 160)
        * torch.tensor([0.7, 0.9, 1.3])[:, None, None]
    )
    y = sky + correlated(sky.shape, 0.05, 1.0)
    blotches = [
        ndimage.gaussian_filter((one - sky).numpy(), (0, 3, 3)).std() for one in (y, fast(y))
    ]
    assert blotches[1] < 0.45 * blotches[0]


def test_a_model_is_what_the_default_uses_and_can_be_kept():
    y = counts(40 * COLOUR) / 40
    model = estimate_noise(y)
    assert db(fast(y, model), fast(y)) > 55
    assert pickle.loads(pickle.dumps(model)) == model
    assert b"_noise" not in pickle.dumps(model)
    assert "over brightness" in repr(model)
    with pytest.raises(ValueError, match="read-only"):
        model.levels[0, 0] = 1
    pooled = estimate_noise(torch.stack([noisy(photo(40), seed=n) for n in range(9)]))
    assert pooled.level(0.5) == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (100, 5000)])
def test_any_units(scale, offset):
    y = counts(30 * GREY) / 30
    assert db((fast(scale * y + offset) - offset) / scale, GREY) == pytest.approx(
        db(fast(y), GREY), abs=0.05
    )


@pytest.mark.parametrize("name", ["Rings", "Diagonal waves", "Streaks"])
def test_an_exact_narrow_spectrum_is_worth_more_than_a_rough_one(name):
    clean = COLOUR[:, :80, :80]
    y, psd = noises.filtered_noise(clean, 0.06, noises.NARROW_KERNELS[name], 0)
    exact = NoiseModel.from_spectrum(psd)
    assert db(fast(y, exact), clean) > db(fast(y, replace(exact, leeway=[0.3])), clean) + 1


def test_a_tone_curve_does_not_leave_the_result_too_dark():
    clean = torch.full((3, 160, 160), 0.35)
    y = (clean**2.2 + correlated(clean.shape, 0.045, 0.7)).relu() ** (1 / 2.2)
    assert abs(fast(y).mean() - 0.35) < abs(y.mean() - 0.35) / 2
    even = clean + correlated(clean.shape, 0.08, 0.7)
    assert abs(fast(even).mean() - even.mean()) < 0.002


@pytest.mark.parametrize("white", [255, 0.37, 7, 100])
def test_a_clipped_channel_is_as_bright_in_any_units(white):
    clean = COLOUR * torch.tensor([1, 1, 0.1]).view(3, 1, 1)
    y = (clean + correlated(clean.shape, 0.04, 0.9) - 0.02).clamp(0, 1)
    assert (fast(y * white) / white - fast(y)).mean((1, 2)).abs().max() < 0.25 / 255
