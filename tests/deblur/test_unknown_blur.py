"""`deblur` with no kernel, and `estimate_blur`."""

import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from helpers import DEVICES, as_jpeg, noisy, randn, scene
from scipy import optimize, signal

from benchmarks.harness.alignment import aligned_psnr
from benchmarks.harness.degradations import disc_kernel, shake_kernel
from torchgsr import deblur, deblur_volume, estimate_blur
from torchgsr._blind import crop, search, shapes
from torchgsr._blind.least_squares import Quadratic, minimised
from torchgsr._deblur.kernel import cleaned
from torchgsr.operators import Blur

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHARP, SHAKE = scene("astronaut", 144, 1), shake_kernel(3, 11)


def blurred(image, kernel, sigma=0.004):
    return noisy(Blur(kernel).A(image), sigma)


def likeness(found, kernel):
    """The cosine between them at the best shift, once a shift by half a pixel is smoothed over."""
    first, second = (signal.convolve(one, np.ones((2, 2))) for one in (found, kernel))
    return signal.correlate(first, second).max() / np.linalg.norm(first) / np.linalg.norm(second)


@pytest.mark.parametrize("device", DEVICES)
def test_a_shake_is_found_and_undone(device):
    y = blurred(SHARP, SHAKE)
    result = deblur(y.to(device), preset="fast").cpu()
    assert aligned_psnr(255 * result, 255 * SHARP) > aligned_psnr(255 * y, 255 * SHARP) + 6


def test_a_colour_jpeg_with_clipped_highlights_a_frame_and_alpha():
    y = as_jpeg(blurred(1.3 * scene("astronaut", 160), SHAKE, 0.008), 90)
    y = torch.cat([torch.nn.functional.pad(y, (8,) * 4), torch.ones(1, 176, 176)])
    found = estimate_blur((255 * y).byte().permute(1, 2, 0).numpy())
    assert isinstance(found, np.ndarray) and found.min() >= 0 and found.sum() == pytest.approx(1)
    assert likeness(found, SHAKE) > 0.85 > likeness(found, SHAKE.flip(0, 1))
    # Passed back, it is taken as it is.
    given = torch.from_numpy(found)[None]
    torch.testing.assert_close(cleaned(given, (176, 176)).float().max(), given.max())


def test_each_image_of_a_batch_gets_its_own_kernel_in_any_unit():
    batch = torch.stack([1e20 * blurred(SHARP, disc_kernel(3.3)), SHARP])
    with pytest.warns(UserWarning, match="sharp"):
        disc, point = estimate_blur(batch)[:, 0]
    assert likeness(disc, disc_kernel(3.3)) > 0.99
    assert point[len(point) // 2, len(point) // 2] == 1


def test_a_batchs_kernels_can_be_passed_back():
    kernels = torch.stack([torch.eye(5), torch.eye(5).flip(0), torch.ones(5, 5)])[:, None]
    batch = torch.stack([blurred(scene("coffee", 32), one[0] / one.sum()) for one in kernels])
    alone = deblur(batch[1], kernels[1, 0], 0.004, preset="fast")
    assert torch.equal(deblur(batch, kernels, 0.004, preset="fast")[1], alone)


def test_a_straight_blur_of_brickwork_with_clipped_lights():
    bricks, line = 0.6 * scene("brick", 160, 1), torch.eye(9) / 9
    bricks[:, 20::30, 25::40] = 20
    assert likeness(estimate_blur(blurred(bricks, line).clamp(max=1)), line) > 0.95


def test_a_large_blur_is_fitted_to_a_reduced_crop(monkeypatch):
    monkeypatch.setattr(search, "_MOST_FITTED", 12)
    monkeypatch.setattr(crop, "_MOST_PIXELS", 130**2)
    kernel = shake_kernel(4, 23)
    found = estimate_blur(da.from_array(blurred(scene("camera", 256, 1), kernel)[0].numpy(), 128))
    assert likeness(found, kernel) > 0.8


def with_blurred_half(image):
    return torch.cat([image[..., :60], blurred(image, SHAKE)[..., 60:]], 2)


@pytest.mark.parametrize(
    "image",
    [with_blurred_half(SHARP), torch.full((1, 64, 64), 0.5), randn(1, 64, 64)],
    ids=["half", "flat", "noise"],
)
def test_what_no_one_kernel_explains_comes_back_with_a_warning(image):
    with pytest.warns(UserWarning, match="comes back as it is"):
        assert torch.equal(deblur(image, preset="fast"), image)


def test_a_sharp_array_in_tiles_is_copied():
    image = SHARP[0, :64, :64].numpy()
    with warnings.catch_warnings(action="ignore"):
        assert np.array_equal(deblur(image, out=np.empty_like(image)), image)


def test_the_kernel_step_agrees_with_scipys_solver():
    edges, kernel = randn(40, 40).numpy(), shapes.disc(2, torch.ones(1)).numpy()
    y = signal.convolve(edges, kernel) + 0.3 * randn(44, 44, seed=1).numpy()
    columns = np.stack([signal.convolve(edges, one.reshape(5, 5)).ravel() for one in np.eye(25)], 1)
    wanted = optimize.nnls(columns, y.ravel())[0].reshape(5, 5)
    cost = signal.correlate(edges, edges)[35:44, 35:44], (columns.T @ y.ravel()).reshape(5, 5)
    found = minimised(Quadratic(*(torch.tensor(one).float() for one in cost)), torch.ones(5, 5), 0)
    np.testing.assert_allclose(found, wanted / wanted.sum(), atol=1e-4)


def test_errors():
    with pytest.raises(ValueError, match="40×144 pixels"):
        deblur(SHARP[:, :40])
    with pytest.raises(ValueError, match="PSF cannot be estimated"):
        deblur_volume(torch.rand(8, 64, 64), None)
