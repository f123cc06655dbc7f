"""`remove_pattern`, and the warning in `denoise` that names it."""

import warnings

import dask.array as da
import numpy as np
import pytest
import torch
from helpers import DEVICES, db, logged, noisy, randn, scene
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from benchmarks.harness.patterns import STRIPES, halftone, stripes, wave
from torchgsr import denoise, remove_pattern
from torchgsr._patterns.direction import Direction
from torchgsr._patterns.stripe_basis import StripeBasis
from torchgsr._patterns.waves import Waves

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SCENE = scene("camera", 256, 1)[0, ::2, ::2].contiguous()
COLUMNS = 0.06 * randn(128, seed=5)


def removed(y, kind=None):
    return remove_pattern(y, kind, preset="fast")


@pytest.mark.parametrize("name", ["Rows and columns", "Any angle", "Gains of 10 %", "Dead columns"])
def test_stripes_go_and_the_noise_stays(name):
    truth = noisy(SCENE, 0.01)
    y = STRIPES[name](255 * SCENE.numpy(), np.random.default_rng(1)) / 255
    y = torch.tensor(y).float() + (truth - SCENE)
    result = removed(y)
    assert db(result, truth) > db(y, truth) + 7
    assert db(result, truth) > db(result, SCENE) + 0.3


def test_shadows_that_fade():
    soft = ndimage.gaussian_filter(SCENE.numpy(), 1.5)
    y = torch.tensor(soft * np.exp(0.1 * stripes(soft, np.random.default_rng(0), 87, 0.7, 25)))
    assert db(removed(y, "stripes"), torch.tensor(soft)) > db(y, torch.tensor(soft)) + 4


@pytest.mark.parametrize("device", DEVICES)
def test_waves_go_nearly_as_if_they_were_known(device):
    truth = noisy(SCENE, 0.02)
    y = truth + torch.tensor(0.06 * wave(SCENE, 0.11, 0.07) + 0.03 * wave(SCENE, -0.31, 0.2, 1))
    with logged("pattern") as found:
        assert db(removed(y.float().to(device)), truth) > 50
    assert "2 wave(s)" in found[0]


def test_a_halftone_beats_the_best_blur():
    soft = ndimage.gaussian_filter(255 * SCENE.numpy(), 1)
    y, truth = halftone(soft, 4.5, 15) / 255, torch.tensor(soft) / 255
    blurs = [db(torch.tensor(ndimage.gaussian_filter(y, one)), truth) for one in (1.2, 1.6, 2)]
    assert db(torch.tensor(removed(y)), truth) > max(blurs) + 1


def test_a_moving_clip_loses_each_pixels_offset():
    clip = noisy(torch.stack([SCENE[20 + n : 84 + n, 3 * n : 64 + 3 * n] for n in range(8)]), 0.01)
    y = clip + 0.03 * randn(64, 64, seed=1) + COLUMNS[:64]
    assert db(torch.tensor(removed(y.numpy())), clip) > db(y - COLUMNS[:64], clip) + 4


def test_a_still_clip_keeps_its_texture():
    with pytest.warns(UserWarning, match="no pattern was found"):
        clip = noisy(scene("gravel", 64, 1).expand(6, -1, -1), 0.01)
        assert torch.equal(removed(clip), clip)


def test_unrelated_pictures_go_one_by_one():
    batch = torch.stack([SCENE + COLUMNS, scene("coffee", 128, 1)[0]])[:, None]
    result = removed(batch)
    assert torch.equal(result[0, 0], removed(batch[0, 0])) and torch.equal(result[1], batch[1])


def test_colour_bytes_with_alpha_a_hole_and_a_clipped_area():
    truth = scene("coffee", 96)
    y = (truth + COLUMNS[:96]).clamp(0, 1)
    y[:, :20, :20] = 1
    y = (255 * torch.cat([y, torch.ones(1, 96, 96)])).round().byte().permute(1, 2, 0).numpy()
    hole = np.zeros(y.shape, bool)
    hole[60:70, 60:70] = True
    result = removed(np.ma.MaskedArray(y, hole)).data
    assert np.array_equal(result[hole], y[hole]) and result[..., 3].min() == 255
    assert result[:20, :20].min() == 255
    before, after = (
        db(torch.tensor(x[24:, :, :3]).permute(2, 0, 1) / 255, truth[:, 24:]) for x in (y, result)
    )
    assert after > before + 6


def test_any_unit_dask_and_gradients():
    y = (SCENE + COLUMNS)[:64, :96].clone().requires_grad_()
    result = removed(y)
    result.sum().backward()
    assert torch.equal(y.grad, torch.ones_like(y))
    lazy = removed(da.from_array(1e25 * y.detach().numpy(), 32))
    assert db(torch.tensor(lazy.compute(scheduler="synchronous") / 1e25), result.detach()) > 50


def test_stripes_are_not_printed_where_there_were_none():
    y = noisy(SCENE, 0.005)
    y[32:] += COLUMNS
    with pytest.warns(UserWarning, match="missing from"):
        assert db(removed(y)[:12], y[:12]) > 40


@pytest.mark.parametrize("image", [SCENE, torch.ones(32, 32), randn(40, 50)])
def test_no_pattern_means_no_change(image):
    with pytest.warns(UserWarning, match="no pattern was found"):
        assert torch.equal(removed(image), image)


def test_print_keeps_its_ink():
    sentence = ["The", "quick", "brown", "fox", "jumps", "over", "a", "lazy", "dog"]
    page = Image.new("L", (160, 160), 240)
    for line in range(9):
        words = " ".join(np.random.default_rng(line).permutation(sentence))
        ImageDraw.Draw(page).text((4, 18 * line), words, 20, ImageFont.load_default(14))
    truth = noisy(torch.tensor(np.asarray(page)) / 255, 0.01)
    with warnings.catch_warnings(action="ignore"):
        assert db(removed(truth), truth) > 45
        assert db(removed(truth + 0.05 * randn(160, seed=2)), truth) > 34


def test_a_dead_band_that_a_dead_row_crosses():
    y = SCENE.clone()
    y[:, 100:104], y[40] = 0, 1
    assert db(removed(y), SCENE) > db(y, SCENE) + 12


def test_a_kind_looks_for_that_alone():
    with pytest.warns(UserWarning, match="no pattern was found"):
        removed(SCENE + COLUMNS, "periodic")


def test_denoise_names_it():
    y = noisy(SCENE, 0.02) + torch.tensor(0.1 * wave(SCENE, 0.11, 0.07)).float()
    with pytest.warns(UserWarning, match="remove_pattern"):
        denoise(y, preset="fast")
    denoise(removed(y), preset="fast")


@settings(max_examples=10)
@given(st.booleans(), st.floats(-1, 1), st.integers(32, 50), st.integers(32, 50))
def test_projecting_is_the_adjoint_of_drawing(is_transposed, slope, height, width):
    planes = randn(2, height, width, dtype=torch.float64)
    waves = Waves(10 * randn(3, 2, dtype=torch.float64), (height, width))
    for basis in StripeBasis.of(Direction(is_transposed, slope), planes), waves:
        projected = basis.analyse(planes)
        other = randn(*projected.shape, seed=1, dtype=torch.complex128)
        wanted = (other.conj() * projected).sum().real
        torch.testing.assert_close((basis.synthesise(other) * planes).sum(), wanted)


def test_errors():
    with pytest.raises(ValueError, match="'rings'"):
        remove_pattern(SCENE, "rings")
    with pytest.raises(ValueError, match="20×128 pixels"):
        remove_pattern(SCENE[:20])
