import numpy as np
import pytest
import torch
from helpers import BACKENDS, as_jpeg, db, scene
from PIL import Image, ImageDraw, ImageOps
from scipy import fft, ndimage, stats

from benchmarks.harness.drawings import UNSEEN_FONTS, drawing
from torchgsr import deblock, denoise
from torchgsr._inputs.jpeg import as_coding, coding_in
from torchgsr._inverse.terms.intervals import _truncated_mean
from torchgsr._noise.earlier_jpeg import earlier_coding
from torchgsr._noise.jpeg_tables import estimate_coding, fits
from torchgsr.io import read_image

CLEAN = scene("astronaut", 128)[:, :107, :91]


def save(path, clean=CLEAN, orientation=1, **options):
    exif = Image.Exif()
    exif[274] = orientation
    pixels = (255 * clean).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(path, exif=exif, **options)
    return path


def fast(image, **options):
    return deblock(image, preset="fast", **options)


def as_tensor(image):
    return torch.tensor(np.atleast_3d(np.array(image))).permute(2, 0, 1) / 255


@pytest.mark.parametrize("subsampling", [0, 1, 2])
@pytest.mark.parametrize(("quality", "least"), [(15, 1), (50, 1), (95, 0), (100, -0.001)])
def test_it_gains_at_every_quality(tmp_path, quality, least, subsampling):
    y = read_image(save(tmp_path / "a.jpg", quality=quality, subsampling=subsampling))
    assert db(fast(y) / 255, CLEAN) > db(y / 255, CLEAN) + least


@pytest.mark.parametrize("quality", [90, 100])
def test_a_smooth_picture_in_a_fine_file_is_not_made_worse(tmp_path, quality):
    smooth = torch.tensor(ndimage.gaussian_filter(CLEAN.numpy(), (0.8, 4, 4)))
    clean, y = (read_image(save(tmp_path / n, smooth, quality=quality)) for n in ("a.png", "a.jpg"))
    assert db(fast(y) / 255, clean / 255) > db(y / 255, clean / 255) - 0.01


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.filterwarnings("error::UserWarning")
def test_every_source_of_tables_and_every_turn_gives_the_same_gain(tmp_path, orientation):
    path = save(tmp_path / "a.jpg", orientation=orientation, quality=20, subsampling=1)
    truth = read_image(save(tmp_path / "a.png", orientation=orientation)) / 255
    expected = db(as_tensor(fast(Image.open(path))), CLEAN)
    assert db(fast(read_image(path)) / 255, truth) == pytest.approx(expected, abs=0.1)
    estimated = fast(ImageOps.exif_transpose(Image.open(path)).copy())
    assert db(as_tensor(estimated), truth) > expected - 0.1


def black_on_white(kind, seed):
    ink = drawing(kind, seed, UNSEEN_FONTS, 128)
    return (ink - ink.min()) / (ink.max() - ink.min())


@pytest.mark.parametrize("quality", [15, 75])
@pytest.mark.parametrize("kind", ["text", "line art", "code"])
def test_clipping_does_not_hide_the_tables(tmp_path, kind, quality):
    clean = black_on_white(kind, 100)
    image = Image.open(save(tmp_path / "a.jpg", clean, quality=quality))
    before = db(as_tensor(image), clean)
    assert db(as_tensor(fast(image)), clean) > before + 1
    # Where every block clips, the pixels may not show the tables. Then nothing is changed.
    assert db(as_tensor(fast(image.copy())), clean) >= before + (kind == "text")


def test_unclipping_finds_the_ringing_that_a_decoder_cut_off(tmp_path):
    clean = black_on_white("text", 100)[:1]
    image = Image.open(save(tmp_path / "a.jpg", clean, quality=50))
    steps = np.reshape(image.quantization[0], (8, 1, 8))
    blocks = (255 * clean[0]).round().numpy().reshape(16, 8, 16, 8) - 128
    stored = (fft.dctn(blocks, axes=(1, 3), norm="ortho") / steps).round() * steps
    expected = torch.tensor(fft.idctn(stored, axes=(1, 3), norm="ortho").reshape(128, 128) + 128)
    decoded = 255 * as_tensor(image)[None, :, None]
    found = as_coding(coding_in(image)).unclipped(decoded)
    assert db(found, expected) > db(decoded, expected) + 6


@pytest.mark.parametrize("kind", ["code", "stars", "cloth"])
def test_no_tables_are_invented_for_a_drawing(kind):
    for seed in range(100, 104):
        assert estimate_coding((255 * black_on_white(kind, seed)).round()[None, :, None]) is None


def test_the_tables_no_longer_fit_a_resized_image(tmp_path):
    image = Image.open(save(tmp_path / "a.jpg", quality=40))
    coding = as_coding(coding_in(image))
    assert fits(coding, 255 * as_tensor(image)[None, :, None])
    image.thumbnail((80, 80))
    assert not fits(coding, 255 * as_tensor(image)[None, :, None])


def test_the_tables_and_the_grid_are_found_in_a_crop(tmp_path):
    image = Image.open(save(tmp_path / "a.jpg", scene("astronaut", 256), quality=35))
    true = as_coding(coding_in(image))
    luma, chroma, _ = estimate_coding(255 * as_tensor(image)[None, :, None, 11:, 5:]).planes
    assert (luma.overhang, chroma.overhang, chroma.factors) == ((3, 5), (11, 5), (2, 2))
    np.testing.assert_allclose(luma.steps, true.planes[0].steps, rtol=0.06)


def test_with_no_tables_it_says_so_and_denoise_points_to_it():
    with pytest.warns(UserWarning, match="no JPEG quantisation"):
        assert fast(CLEAN).equal(CLEAN)
    with pytest.warns(UserWarning, match="deblock"):
        denoise(as_jpeg(CLEAN, 15), preset="fast")


def test_the_step_is_the_mean_of_a_truncated_gaussian():
    means = torch.linspace(-5, 5, 21)
    expected = stats.truncnorm.mean(-1.5 - means, 1.5 - means, means)
    np.testing.assert_allclose(_truncated_mean(means, torch.tensor(1.5)), expected, atol=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradients_on_every_back_end(backend):
    y = as_jpeg(CLEAN[:, :64, :64], 15).requires_grad_()
    x = fast(y, backend=backend)
    assert db(x, fast(y.detach())) > 45 > db(x, y.detach())
    assert 0 < torch.autograd.grad(x.square().sum(), y)[0].norm() < torch.inf


@pytest.mark.parametrize("left", [0, 3])
def test_a_jpeg_that_was_saved_twice_gains_as_its_first_file_does(tmp_path, left):
    clean, once = CLEAN[:, left:, left:], as_jpeg(CLEAN, 20)[:, left:, left:]
    twice = read_image(save(tmp_path / "a.jpg", once, quality=90))
    assert db(fast(twice) / 255, clean) > db(fast(once), clean) - 0.5 > db(once, clean) + 0.5


@pytest.mark.parametrize("quality", [10, 60, 95])
def test_no_earlier_coding_is_invented(tmp_path, quality):
    for clean in CLEAN, black_on_white("code", 100), black_on_white("chart", 100):
        image = Image.open(save(tmp_path / "a.jpg", clean, quality=quality))
        pixels = 255 * as_tensor(image)[None, :, None]
        assert earlier_coding(pixels, as_coding(coding_in(image))) is None


def test_a_caption_is_kept_and_the_rest_is_deblocked():
    ImageDraw.Draw(text := Image.new("1", (91, 107))).text((5, 50), "Added later", 1)
    ink, red = torch.tensor(np.array(text)), torch.tensor([1.0, 0, 0]).view(3, 1, 1)
    clean, y = (red.where(ink, image) for image in (CLEAN, as_jpeg(CLEAN, 20)))
    x = fast(y)
    assert db(x[:, ink], clean[:, ink]) > 35
    assert db(x, clean) > db(y, clean) + 1


def test_pixels_from_ffmpeg_gain_too(tmp_path):
    av = pytest.importorskip("av")
    clean = CLEAN[:, :96, :80]
    with av.open(str(save(tmp_path / "a.jpg", clean, quality=88))) as file:
        y = next(file.decode(video=0)).to_ndarray(format="rgb24")
    assert db(as_tensor(fast(y)), clean) > db(as_tensor(y), clean) + 0.7


def test_alpha_is_left_alone():
    alpha = torch.ones_like(CLEAN[:1])
    alpha[:, :20] = 0.5
    x = fast(torch.cat([y := as_jpeg(CLEAN, 20), alpha]))
    assert x[3:].equal(alpha) and x[:3].equal(fast(y))
