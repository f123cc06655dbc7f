"""The score of each kind of call. Move a figure on purpose, and say why in the commit."""

import pytest
import torch
from helpers import as_jpeg, correlated, counts, db, noisy, randn, scattered, scene
from scipy import ndimage

from torchgsr import NoiseModel, denoise, denoise_video, denoise_volume, inpaint, restore
from torchgsr.operators import Blur, Downsample

GREY, COLOUR = scene("camera", 128, 1), scene("coffee", 128)
CLIP = torch.stack([scene("astronaut", 160, 1)[0, n : n + 64, 2 * n :][:, :64] for n in range(8)])
VOLUME = torch.tensor(ndimage.gaussian_filter(randn(32, 32, 32).numpy(), 2.5)).mul(80).sigmoid()
MIXTURE = torch.softmax(-(torch.linspace(0, 2, 24)[:, None] - torch.arange(3)).square(), 1)
CUBE = torch.einsum("bc,chw->bhw", MIXTURE, COLOUR[:, :64, :64])
SMALL, CUP = GREY[:, 32:96, 32:96], COLOUR[:, 32:96, 32:96]
BOX = Blur(torch.ones(5, 5) / 25)


def mosaic(colour):
    raw = colour[1].clone()
    raw[::2, ::2], raw[1::2, 1::2] = colour[0, ::2, ::2], colour[2, 1::2, 1::2]
    return raw


def photons(model):
    return denoise(counts(8 * GREY), model) / 8


# The truth, the call and its PSNR.
CALLS = {
    "fast": (GREY, lambda x: denoise(noisy(x), 0.1, preset="fast"), 30.02),
    "balanced": (GREY, lambda x: denoise(noisy(x), 0.1), 30.28),
    "best": (SMALL, lambda x: denoise(noisy(x), 0.1, preset="best"), 31.55),
    "paper": (SMALL, lambda x: denoise(noisy(x), 0.1, preset="paper"), 30.88),
    "paper-nnm": (SMALL, lambda x: denoise(noisy(x), 0.1, preset="paper-nnm"), 30.31),
    "colour": (COLOUR, lambda x: denoise(noisy(x), 0.1), 33.91),
    "colour, fast": (CUP, lambda x: denoise(noisy(x, 0.05), 0.05, preset="fast"), 37.62),
    "colour, best": (CUP, lambda x: denoise(noisy(x, 0.05), 0.05, preset="best"), 38.20),
    "white noise, measured": (COLOUR, lambda x: denoise(noisy(x, 0.05)), 37.01),
    "correlated noise": (COLOUR, lambda x: denoise(x + correlated(x.shape, 0.04, 0.8)), 34.97),
    "noise through JPEG": (COLOUR, lambda x: denoise(as_jpeg(noisy(x, 0.05), 80)), 33.62),
    "clipped noise": (GREY, lambda x: denoise(noisy(x, 0.12).clamp(0, 1)), 29.41),
    "banding": (GREY, lambda x: denoise(noisy(x, 0.02) + 0.03 * randn(128, 1, seed=5)), 36.73),
    "photons, measured": (GREY, lambda _: photons(None), 26.80),
    "photons, known": (GREY, lambda _: photons(NoiseModel.poisson_gaussian(1)), 27.03),
    "mosaic": (mosaic(COLOUR), lambda x: denoise(noisy(x, 0.03)), 36.97),
    "video": (CLIP, lambda x: denoise_video(noisy(x), 0.1), 36.70),
    "volume": (VOLUME, lambda x: denoise_volume(noisy(x), 0.1), 31.71),
    "cube": (CUBE, lambda x: denoise(noisy(x), 0.1), 39.08),
    "inpainting": (SMALL, lambda x: inpaint(x, scattered(x, 0.6)), 35.35),
    "noisy inpainting": (SMALL, lambda x: inpaint(noisy(x, 0.05), scattered(x), sigma=0.05), 31.44),
    "deblurring": (SMALL, lambda x: restore(noisy(BOX.A(x), 0.01), BOX, 0.01), 33.47),
    "enlargement": (SMALL, lambda x: restore(Downsample(2).A(x), Downsample(2), 0), 35.63),
}


@pytest.mark.parametrize("name", CALLS)
def test_score(name):
    truth, call, score = CALLS[name]
    assert db(call(truth), truth) == pytest.approx(score, abs=0.05)
