"""Awkward arrays get the right result."""

import numpy as np
import pytest
import torch
from helpers import db, noisy, photo
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torchgsr import Settings, denoise, estimate_sigma, inpaint

pytestmark = pytest.mark.filterwarnings("ignore:sigma=")
QUICK = Settings("fast", passes=2)
DTYPES = [
    "?",
    *(kind + size for kind in "ui" for size in "1248"),
    "f2",
    "f4",
    "f8",
    ">u2",
    ">f4",
    "g",
]


@st.composite
def arrays(draw, dtypes=DTYPES):
    shape = draw(st.tuples(st.integers(1, 26), st.integers(1, 26))) + draw(
        st.sampled_from([(), (1,), (3,), (5,)])
    )
    dtype, random = (
        np.dtype(draw(st.sampled_from(dtypes))),
        np.random.default_rng(draw(st.integers(0, 99))),
    )
    values = random.random(shape) * (random.random(shape) < draw(st.sampled_from([0, 0.1, 1])))
    if dtype.kind != "f":
        return (values * (1.9 if dtype.kind == "b" else np.iinfo(dtype).max * 0.999)).astype(dtype)
    return (
        values
        * draw(st.sampled_from([1, 6e4] if dtype.itemsize == 2 else [1e-30, 1e-12, 1, 1e12, 1e37]))
    ).astype(dtype)


def assert_like(result, image):
    assert (type(result), result.shape, result.dtype) == (type(image), image.shape, image.dtype)
    assert np.isfinite(result).all()


@given(
    arrays(),
    st.sampled_from([None, 0, 1e-20, 0.1, 1e20]),
    st.sampled_from(["fast", "best", "paper"]),
)
def test_denoising_anything(image, share, preset):
    before, sigma = image.copy(), share and share * float(image.max())
    result = denoise(image, sigma, preset=Settings(preset, passes=2))
    assert_like(result, image)
    assert (image == before).all()
    assert share != 0 or (result == image).all()


@given(arrays(), st.floats(0, 1), st.booleans())
def test_inpainting_anything(image, missing, per_channel):
    mask = (
        np.random.default_rng(0).random(image.shape if per_channel else image.shape[:2]) >= missing
    )
    mask[0, 0] = True
    result = inpaint(image, mask, preset=QUICK)
    assert_like(result, image)
    assert (result[mask] == image[mask]).all()


@given(
    st.integers(1, 4),
    st.integers(1, 30),
    st.integers(5, 30),
    st.integers(2, 9),
    st.integers(2, 70),
    st.integers(1, 9),
)
def test_back_ends_agree_on_any_geometry(channels, height, width, patch, count, radius):
    image = noisy(photo(30)[:, :height, :width].expand(channels, -1, -1))
    settings = Settings("fast", 1, patch, count, radius, passes=1)
    expected = denoise(image, 0.1, preset=settings, backend="svd")
    for backend in ("eigh", "numba"):
        assert db(denoise(image, 0.1, preset=settings, backend=backend), expected) > 60


def test_memory_layout_does_not_matter():
    image = noisy(photo(20, 3))
    expected = denoise(image, 0.1, preset=QUICK)
    strided = torch.zeros(3, 40, 40)
    strided[:, ::2, ::2] = image
    for tensor in (strided[:, ::2, ::2], image[None].contiguous(memory_format=torch.channels_last)):
        assert denoise(tensor, 0.1, preset=QUICK).squeeze().equal(expected)
    array = image.permute(1, 2, 0).numpy()
    for variant in (
        array[::-1].copy()[::-1],
        array.astype(">f4"),
        np.broadcast_to(array, array.shape),
    ):
        assert (denoise(variant, 0.1, preset=QUICK) == expected.permute(1, 2, 0).numpy()).all()


def test_integers_are_rounded_and_saturated():
    image = (255 * noisy(3 * photo(32) - 1)).clamp(0, 255).byte()
    assert denoise(image, 25).equal(denoise(image.float(), 25).round().clamp(0, 255).byte())


def test_float64_keeps_detail_on_a_large_pedestal():
    y = noisy(photo(24)).double()
    assert db(denoise(y + 1e9, 0.1, preset=QUICK) - 1e9, denoise(y, 0.1, preset=QUICK)) > 60


def test_a_black_background_stays_black():
    result = denoise(torch.nn.functional.pad(noisy(photo(24)), (50,) * 4), 0.1)
    assert result[:, :20].abs().max() < 1e-3


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "I;16", "I", "F"])
def test_pil_images_keep_mode_and_alpha(mode):
    samples = np.random.default_rng(0).integers(0, 255, (20, 30, 4), np.uint8)
    image = Image.fromarray(samples).convert("L" if mode[0] in "IF" else mode).convert(mode)
    result = denoise(image, 30, preset=QUICK)
    assert (result.mode, result.size) == (mode, image.size)
    assert result != image
    assert "A" not in mode or result.getchannel("A") == image.getchannel("A")


def test_an_empty_batch():
    empty = torch.empty(0, 3, 9, 9)
    assert (
        denoise(empty).shape
        == denoise(empty, 0.1).shape
        == inpaint(empty, torch.ones(9, 9)).shape
        == empty.shape
    )
    assert estimate_sigma(empty).shape == (0,)
