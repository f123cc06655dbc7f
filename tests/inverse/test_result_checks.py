"""`restore` on pixels that are no measurements, and on its users' mistakes."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import as_jpeg, counts, db, noisy, photo, scene
from scipy import ndimage

from benchmarks.harness.degradations import beads, gaussian_kernel
from torchgsr import restore, restore_video
from torchgsr.operators import Blur, Downsample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KERNEL = gaussian_kernel(1.6, 11)
BLUR, CLEAN = Blur(KERNEL), scene("camera", 48, 1)
Y = noisy(BLUR.A(CLEAN), 0.01)


def fast(y, operator=BLUR, sigma=None, **options):
    return restore(y, operator, sigma, preset="fast", **options)


def as_bytes(image):
    return (255 * image).round().clamp(0, 255).byte()


@pytest.fixture(scope="module")
def usual_db():
    """The score with nothing amiss."""
    return db(fast(Y), CLEAN)


@pytest.mark.parametrize(("sides", "value"), [((6, 6, 6, 6), 0), ((0, 0, 0, 1), 1)])
def test_a_border_is_kept_and_does_not_ring(sides, value, usual_db):
    x = fast(F.pad(Y, sides, value=value))
    inside = x[:, sides[2] :, sides[0] :][:, :48, :48]
    assert db(inside, CLEAN) > usual_db - 0.3
    torch.testing.assert_close(x, F.pad(inside, sides, value=value))


def test_the_soft_corners_of_a_turned_picture():
    seen = ndimage.rotate(np.ones((48, 48), "f4"), 20, reshape=False, order=1, mode="grid-constant")
    clean, y = (torch.tensor(seen) * one for one in (photo(), noisy(BLUR.A(photo()), 0.01)))
    assert db(fast(y), clean) > db(y, clean) + 2


def test_bars_that_went_through_a_jpeg():
    clean, y = (
        F.pad(one, (0, 0, 11, 11)) for one in (photo(48, 3), noisy(BLUR.A(photo(48, 3)), 0.01))
    )
    y = as_jpeg(y, 92)
    assert db(fast(y), clean) > db(y, clean) + 1


def test_lines_on_a_ground_whose_noise_is_clipped():
    clean, shake = torch.zeros(1, 48, 48), Blur(torch.eye(7) / 7)
    clean[:, 12:36, 12:36:9] = 1
    y = as_bytes(noisy(shake.A(clean), 1 / 255))
    assert db(fast(y, shake, 1) / 255, clean) > db(y / 255, clean) + 10


def test_a_background_is_no_border():
    clean, box = torch.full((1, 48, 48), 0.5), Blur(torch.ones(5, 5) / 25)
    clean[:, 8:40, 10:40:12] = torch.linspace(0, 1, 32)[:, None]
    assert db(fast(as_bytes(box.A(clean)), box, 0.3, bounds=(0, 255)) / 255, clean) > 30


@pytest.mark.parametrize("black", [0, 0.9])
def test_clipped_values_only_bound_the_scene(black):
    unclipped = 2.5 * CLEAN - black
    y, clean = as_bytes(noisy(BLUR.A(unclipped), 0.01)), unclipped.clamp(0, 1)
    assert db(fast(y) / 255, clean) > db(y / 255, clean) + 1.5


def test_saturated_stars_are_not_hollow():
    sky = torch.full((1, 48, 48), 100.0)
    sky[0, 12::22, 13::20] = 1e6
    y = counts(BLUR.A(sky)).clamp(max=16383)
    assert fast(y)[sky > 100].min() > 16383


def test_an_image_does_not_depend_on_its_neighbours_border():
    framed = F.pad(Y[:, 4:-4, 4:-4], (4,) * 4)
    together = fast(torch.stack([Y, framed]), sigma=0.01)
    for found, alone in zip(together, (Y, framed), strict=True):
        assert db(found, fast(alone, sigma=0.01)) > 60


def test_gradients_pass_round_borders_and_clipped_pixels():
    y = F.pad(Y[:, :24, :24].clamp(max=0.5), (4,) * 4).requires_grad_()
    (slopes,) = torch.autograd.grad(fast(y, sigma=0.01).sum(), y)
    # Brightening the input brightens the result as much.
    assert float(slopes.mean()) == pytest.approx(1, abs=0.05)


def test_a_letterboxed_clip():
    clean, y = (F.pad(one[:, :20, :24], (0, 0, 4, 4)).expand(3, 1, -1, -1) for one in (CLEAN, Y))
    x = restore_video(y, BLUR, 0.01, preset="fast")
    assert db(x, clean) > db(y, clean)


@pytest.mark.parametrize(("white", "sigma"), [(255, 0.01), (1, 2.55)])
def test_a_sigma_in_the_wrong_unit_is_replaced(white, sigma, usual_db):
    with pytest.warns(UserWarning, match="units of y") as said:
        assert db(fast(white * Y, sigma=sigma) / white, CLEAN) > usual_db - 0.3
    assert len(said) == 1


def test_a_kernel_is_used_as_given_unless_that_ruins_integers(usual_db):
    with pytest.warns(UserWarning, match="sums to 25"):
        assert db(fast(25 * Y, Blur(25 * KERNEL)), CLEAN) > usual_db - 0.3
    with pytest.warns(UserWarning, match="sums to 25"):
        assert db(fast(as_bytes(Y), Blur(25 * KERNEL)) / 255, CLEAN) > usual_db - 0.3


def test_a_derivative_is_doubted_only_if_y_cannot_come_from_it():
    slope = Blur([[1.0, -1.0]])
    assert db(slope.A(fast(slope.A(CLEAN), slope, 0.002)), slope.A(CLEAN)) > 40
    with pytest.warns(UserWarning, match="sums to 0"):
        fast(Y, slope, 0.01)


@pytest.mark.parametrize("side", [63, 64])
def test_zeros_round_a_kernel_change_nothing(side, usual_db):
    wide = F.pad(KERNEL, (side // 2 - 5, (side - 1) // 2 - 5) * 2)
    assert db(fast(Y, Blur(wide)), CLEAN) == pytest.approx(usual_db, abs=0.1)


@pytest.mark.parametrize(
    ("y", "operator", "seen"),
    [
        (Y, Blur(gaussian_kernel(2.3, 15)), "rang outside"),
        (Y, Blur(KERNEL, "circular"), "wraps round"),
        (noisy(CLEAN, 0.004), Blur(gaussian_kernel(2.3, 15)), "sharper than"),
    ],
)
def test_a_wrong_blur_does_no_harm_and_is_reported_once(y, operator, seen):
    with pytest.warns(UserWarning, match=seen) as said:
        assert db(fast(y, operator), CLEAN) > db(y, CLEAN) - 0.01
    assert len(said) == 1


def test_hot_pixels_stay_and_do_not_ring(usual_db):
    clean, y = CLEAN.clone(), Y.clone()
    clean[0, 14, 30] = y[0, 14, 30] = 1.5
    with pytest.warns(UserWarning, match="hot pixels"):
        assert db(fast(y, sigma=0.01), clean) > usual_db - 1.5


def test_photon_noise_under_one_sigma_has_no_outliers():
    clean = beads(1, 64)
    y = counts(BLUR.A(clean).relu())
    assert db(fast(y, sigma=float(y.mean().sqrt())), clean) > db(y, clean) + 2


def test_bounds_that_cannot_explain_y_are_reported():
    with pytest.warns(UserWarning, match="bounds"):
        assert fast(255 * Y, sigma=2.55, bounds=(0, 1)).max() <= 1


def test_alpha_is_left_alone():
    alpha = torch.ones(1, 48, 48)
    alpha[:, :20] = 0.5
    other = torch.cat([Y, Y.mT])
    kept, whole = fast(torch.stack([torch.cat([Y, alpha]), other]), sigma=0.01)
    assert kept[1:].equal(alpha) and db(kept[:1], fast(Y, sigma=0.01)) > 60
    assert db(whole, fast(other, sigma=0.01)) > 60
    array = as_bytes(torch.cat([Y, alpha])).permute(1, 2, 0).numpy()[8:32, 8:32]
    larger = fast(array, Downsample(2))[..., 1]
    assert larger.shape == (48, 48) and (larger[:20] == 128).all() and (larger[28:] == 255).all()


def test_a_bound_at_white_does_not_spoil_clipped_highlights():
    blur, clean = Blur(torch.ones(5, 5) / 25), 1.5 * scene("camera", 64, 1)
    y = noisy(blur.A(clean), 0.01).clamp(max=1)
    free, bounded = (restore(y, blur, 0.01, bounds=ends, preset="fast") for ends in (None, (0, 1)))
    assert bounded.max() <= 1
    assert db(bounded, clean.clamp(max=1)) > db(free.clamp(0, 1), clean.clamp(max=1)) - 0.5


@pytest.mark.parametrize("sigma", [None, 0])
def test_a_flat_picture_gets_no_warning(sigma):
    flat = torch.full((32, 32), 0.5)
    assert db(fast(flat, sigma=sigma), flat) > 60
