"""What is recognised exactly, before the noise network is asked."""

import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import correlated, counts, db, noisy, randn, scene
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from torchgsr import NoiseModel, denoise, denoise_volume, estimate_noise, estimate_sigma
from torchgsr._measure.facts import Facts, find_facts
from torchgsr.ops._borders import find_borders

FACE, MAN = scene("astronaut", 128), scene("camera", 128, 1)
PATTERNS = {
    "Bayer": "01 12",
    "Quad Bayer": "0011 0011 1122 1122",
    "X-Trans": "110112 112110 201021 112110 110112 021201",
}


def fast(image, sigma=None, **options):
    return denoise(image, sigma, preset="fast", **options)


def tiled(image, sigma=None):
    out = np.empty(image.shape[-2:], np.float32)
    return torch.from_numpy(fast(image[0].numpy(), sigma, out=out))[None]


def facts(image):
    return find_facts(image.reshape(1, -1, 1, *image.shape[-2:]), "image")[0]


def as_pil(image):
    return Image.fromarray((255 * image).round().byte().permute(1, 2, 0).squeeze(2).numpy())


def mosaic(colour, pattern):
    sites = torch.tensor([[int(c) for c in row] for row in PATTERNS[pattern].split()])
    sites = sites.tile(128, 128)[None, : colour.shape[1], : colour.shape[2]]
    return (colour**2.2 * torch.tensor([0.5, 1, 0.6])[:, None, None]).gather(0, sites)


DITHERED = {
    "one bit": lambda: as_pil(MAN).convert("1").convert("L"),
    "web colours": lambda: as_pil(FACE).convert("P").convert("RGB"),
    "own palette": lambda: as_pil(FACE).quantize(palette=as_pil(FACE).quantize(32)).convert("RGB"),
}


@pytest.mark.parametrize("kind", DITHERED)
def test_a_dithered_picture_is_left_alone_with_one_warning(kind):
    pixels = np.asarray(DITHERED[kind]())
    with pytest.warns(UserWarning, match="only a few colours.*pass sigma") as caught:
        assert np.array_equal(fast(pixels), pixels)
    assert len(caught) == 1
    assert not np.array_equal(fast(pixels, 40), pixels)


@pytest.mark.parametrize("values", [[0.0, 3, 4, 17, 90], [0.0, 1, 2, 3, 4], [7.0] * 5])
def test_a_label_map_is_left_alone_in_silence(values):
    labels = torch.tensor(values)[(correlated((96, 96), 1, 6).sigmoid() * 5).long()]
    with warnings.catch_warnings(action="error"):
        assert fast(labels).equal(labels)


@given(st.floats(0.3, 4), st.booleans(), st.floats(0.01, 300))
def test_photon_counts_are_no_palette(peak, is_colour, gain):
    assert not facts(gain * counts(peak * (FACE if is_colour else MAN))).has_palette


@pytest.mark.parametrize("factor", [2, 3, 1.5, (1, 2)])
def test_repeated_pixels_count_once(factor):
    def enlarged(image):
        return F.interpolate(image[None], scale_factor=factor, mode="nearest")[0]

    y = noisy(MAN[:, :64, :64], 0.06)
    expected = enlarged(fast(y))
    torch.testing.assert_close(fast(enlarged(y)), expected)
    assert db(fast(enlarged(y), estimate_noise(enlarged(y))), expected) > 55


@pytest.mark.parametrize("value", [0.0, 1.0, 0.37])
@pytest.mark.parametrize("run", [fast, tiled])
def test_a_border_changes_neither_itself_nor_the_picture(value, run, small_tiles):
    clean = MAN / 4 + 0.1
    y = noisy(clean, 0.06)
    result = run(F.pad(y, (9, 16, 16, 3), value=value))
    assert db(result[:, 16:-3, 9:-16], clean) > db(fast(y), clean) - 0.4
    assert (result[:, :16] == value).all() and (result[..., -16:] == value).all()


def test_the_corners_of_a_rotation_are_borders_but_a_dark_background_is_not():
    turned = torch.tensor(ndimage.rotate(noisy(1 + MAN[0]).numpy(), 25, order=0))
    assert find_borders(turned[None, None, None])[0, 0, 0].equal(turned == 0)
    glow = 30 * torch.exp(-(torch.arange(-64.0, 64) ** 2) / 500)
    assert not find_borders(counts(glow * glow[:, None] / 30)[None, None, None]).any()


def test_a_deskewed_stack_is_filtered_as_it_is_without_its_zeros():
    def deskewed(stack):
        return torch.stack([F.pad(plane, (3 * n, 21 - 3 * n)) for n, plane in enumerate(stack)])

    clean = torch.stack([1 + MAN[0, :48, 3 * n : 3 * n + 56] for n in range(8)])
    y, seen = deskewed(noisy(clean, 0.06)), deskewed(clean) > 0
    blind, known = (denoise_volume(y, sigma, preset="fast")[seen] for sigma in (None, 0.06))
    assert db(blind, clean.flatten()) > db(known, clean.flatten()) - 0.7


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_mosaic_of_any_period(pattern):
    clean = 300 * mosaic(FACE, pattern)
    y = counts(clean) + 2 * randn(*clean.shape)
    assert facts(y).period == len(PATTERNS[pattern].split())
    assert db(fast(y), clean) > db(fast(y, NoiseModel.poisson_gaussian(1, 2)), clean) - 0.7
    assert db(fast(y, estimate_noise(y)) / 300, fast(y) / 300) > 55


def test_a_raw_frame_of_stars_is_measured_on_its_sky():
    points = 1e5 * (torch.rand(128, 128, generator=torch.Generator().manual_seed(0)) < 0.002)
    sky = torch.tensor(ndimage.gaussian_filter(points.numpy(), 1.1)) + 400
    raw = sky * mosaic(torch.ones(3, 128, 128), "Bayer")[0]
    assert estimate_noise(counts(raw)).level(240)[0] == pytest.approx(240**0.5, rel=0.1)


def test_row_offsets_leave_a_mosaic():
    clean, rows = 100 * mosaic(scene("coffee", 160), "Bayer"), 4 * randn(160, 1, seed=3)
    result = fast(clean + rows + 3 * randn(*clean.shape))
    assert (result - clean).mean(2).std() < 0.6 * rows.std()


@pytest.mark.parametrize("stops", [12, 20])
@pytest.mark.parametrize("run", [fast, tiled])
def test_data_of_many_stops_keeps_its_shadows_and_its_flux(stops, run, small_tiles):
    clean = 2 ** (stops * MAN)
    y = clean * (0.1 * randn(*clean.shape) - 0.005).exp()
    result = run(y)
    assert result.min() > 0
    assert db(result.log2(), clean.log2()) > db(y.log2(), clean.log2()) + 0.5
    assert float((result / clean).mean()) == pytest.approx(1, abs=0.004)


def test_a_model_of_many_stops_is_in_the_images_own_units():
    clean = 2 ** (14 * torch.linspace(0, 1, 128)).expand(1, 128, 128)
    y = clean * (1 + 0.05 * randn(*clean.shape))
    assert estimate_noise(y).level([64, 4096])[0] == pytest.approx([3.2, 205], rel=0.2)
    assert float(estimate_sigma(y)) == pytest.approx(float((y - clean).std()), rel=0.25)


@pytest.mark.parametrize("name", ["camera", "brick", "astronaut"])
@pytest.mark.parametrize("sigma", [0, 0.1])
def test_an_ordinary_picture_shows_no_fact(name, sigma):
    assert facts(noisy(scene(name, 128, 1), sigma)) == Facts()


def test_each_image_of_a_batch_has_its_own_facts():
    y, small = noisy(MAN, 0.05), noisy(MAN[:, :64, :64], 0.05)
    raw, doubled = noisy(mosaic(FACE, "X-Trans"), 0.02), torch.kron(small, torch.ones(1, 2, 2))
    batch = torch.stack(
        [y, raw, doubled, 2 ** (14 * y), F.pad(small, (32,) * 4), (4 * MAN).round()]
    )
    assert fast(batch).equal(torch.stack([fast(image) for image in batch]))
