import pytest
import skimage.data
import torch
from helpers import db, noisy, photo, randn
from skimage.filters import gaussian

from torchgsr import denoise, estimate_sigma


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.2])
def test_white_noise(channels, sigma):
    clean = photo(160, channels)
    y = noisy(clean, sigma)
    assert estimate_sigma(y) == pytest.approx(sigma, rel=0.05)
    assert db(denoise(y, preset="fast"), clean) > db(denoise(y, sigma, preset="fast"), clean) - 0.1


def test_each_channel_and_image_gets_its_own_level():
    sigma = torch.tensor([[0.03, 0.1, 0.2], [0.2, 0.1, 0.05]])[..., None, None]
    y = photo(128, 3) + sigma * randn(2, 3, 128, 128)
    torch.testing.assert_close(estimate_sigma(y, per_channel=True), sigma, rtol=0.1, atol=0)
    assert estimate_sigma(y).shape == (2,)
    assert isinstance(estimate_sigma(y[0, 0].numpy()), float)


def test_correlated_noise_is_recognised():
    clean = photo(200, 3)
    y = clean + torch.tensor(gaussian(0.1 * randn(3, 200, 200).numpy(), 0.8, channel_axis=0))
    assert db(denoise(y), clean) > db(y, clean) + 3


@pytest.mark.parametrize("name", ["astronaut", "camera", "coffee", "brick", "checkerboard"])
def test_a_clean_image_is_nearly_unchanged(name):
    image = getattr(skimage.data, name)()[:300, :300] / 255
    assert db(torch.tensor(denoise(image.astype("f4"), preset="fast")), torch.tensor(image)) > 45


@pytest.mark.parametrize("background", [0, 0.5])
def test_a_noiseless_background_is_ignored(background):
    y = torch.nn.functional.pad(noisy(photo(100)), (60,) * 4, value=background)
    assert estimate_sigma(y) == pytest.approx(0.1, rel=0.12)


def test_clipped_regions_are_ignored():
    assert estimate_sigma(noisy(2 * photo(200) - 0.3).clamp(0, 1)) == pytest.approx(0.1, rel=0.1)


def test_grey_saved_as_rgb_is_denoised_as_grey():
    y = noisy(photo(64))
    assert denoise(y.expand(3, -1, -1)).equal(denoise(y).expand(3, -1, -1))
