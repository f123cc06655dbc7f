"""Bad input gets an error that names the cause, before any work."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import noisy, photo

from torchgsr import (
    Denoiser,
    NoiseModel,
    Settings,
    _backends,
    denoise,
    denoise_video,
    inpaint,
    operators,
    restore,
)
from torchgsr.operators import Blur, Downsample, RandomProjection
from torchgsr.ops._convolution import Convolution

X = torch.rand(1, 16, 16)
BLUR = Blur(torch.ones(3, 3))
CASES = {
    "NaN or infinite.*inpaint": lambda: denoise(X / 0, 0.1),
    "outside the holes": lambda: inpaint(X * torch.nan, X > 0.5),
    "sigma must be 0 or more": lambda: denoise(X, -1),
    "sigma has 1 NaN": lambda: denoise(X, float("nan")),
    r"\(1,\) per image.*per channel.*per pixel": lambda: denoise(X, [0.1, 0.2]),
    "sigma must be a number": lambda: denoise(X, "auto"),
    "mask has shape": lambda: inpaint(X, torch.ones(15, 16)),
    "nothing observed": lambda: inpaint(X, torch.zeros(16, 16)),
    "unknown preset 'quick'.*'fast'": lambda: denoise(X, preset="quick"),
    "unknown backend": lambda: Denoiser(backend="gpu"),
    r"permute\(2, 0, 1\)": lambda: denoise(torch.zeros(32, 32, 3)),
    r"permute\(0, 3, 1, 2\)": lambda: denoise(torch.zeros(2, 32, 32, 3)),
    r"transpose\(1, 2, 0\)": lambda: denoise(np.zeros((3, 64, 64))),
    "read_image": lambda: denoise("photo.png"),
    "real numbers": lambda: denoise(X, 0.1j * X),
    "channel_axis=3 names no": lambda: denoise(X, channel_axis=3),
    "model is of 3 channel": lambda: denoise(X, NoiseModel.poisson_gaussian([1, 2, 3])),
    "gain and sigma must be 0 or more": lambda: NoiseModel.poisson_gaussian(-1),
    "psd must be": lambda: NoiseModel.from_spectrum([0.1, 0.2]),
    "bounds must be": lambda: restore(X, BLUR, 0, bounds=(1, 0)),
    "which is not a picture": lambda: restore(
        X.flatten(), SimpleNamespace(A=torch.flatten, A_adjoint=lambda y: y.view_as(X))
    ),
    r"\(T, H, W\)": lambda: denoise_video(X[0]),
    r"\(B, C, H, W\)": lambda: denoise(torch.zeros(5)),
    "empty": lambda: denoise(torch.zeros(0, 5)),
    "pixels, and the limit": lambda: denoise(np.broadcast_to(0, (20_000, 20_000))),
    "channels, and the limit": lambda: denoise(torch.zeros(4097, 8, 8)),
    "values, and the limit": lambda: denoise(torch.zeros(1).expand(500, 2000, 2000)),
    "patch_size must be from 2 to 16": lambda: Settings(patch_size=17),
    "stride must be an integer": lambda: Settings(stride=1.5),
    "strength": lambda: Settings(strength=float("nan")),
    "data_range": lambda: denoise(X, data_range=0),
    "not be empty": lambda: Blur(torch.zeros(0, 3)),
    "kernel has 1 NaN": lambda: Blur([[torch.nan]]),
    "all zero": lambda: Blur([[0.0]]),
    "multiples of 3": lambda: Downsample(3).A(X),
    "does not fit y": lambda: restore(X, RandomProjection(0.3, 8), 0),
    "kernel has 3 channels": lambda: restore(X, Blur(torch.ones(3, 3, 3)), 0),
    "measures shape": lambda: restore(
        X, SimpleNamespace(A=lambda x: x[:, 1:], A_adjoint=lambda y: y), 0
    ),
    r"Blur\(kernel\)": lambda: restore(X, torch.ones(3, 3), 0),
    "broadcast to the shape of y": lambda: restore(X, BLUR, X[:, 1:]),
}


@pytest.mark.parametrize("message", CASES)
def test_error(message, monkeypatch):
    monkeypatch.setattr(_backends, "load", lambda _: pytest.fail("work started"))
    with pytest.raises((ValueError, TypeError), match=message):
        CASES[message]()


def test_a_sigma_in_the_wrong_unit_gets_a_warning():
    y = noisy(photo(48))
    as_bytes = (255 * y).clamp(0, 255).byte()
    with pytest.warns(UserWarning, match="sigma=25/255") as caught:
        denoise(y, 25, preset="fast")
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=r"sigma=0.1\*255"):
        denoise(as_bytes, 0.1, preset="fast")
    with warnings.catch_warnings(action="error"):
        denoise(y, 0.1, preset="fast"), denoise(as_bytes, 25, preset="fast")
        denoise((255 * photo(48)).byte(), 0.5, preset="fast")


class Enlarging:
    """Its result is a view, which takes no memory."""

    def A(self, x):
        return x[..., :8, :8].clone()

    def A_adjoint(self, y):
        return y[..., :1, :1].expand(*y.shape[:-2], 20_000, 20_000)


@pytest.mark.parametrize(
    ("shape", "operator"),
    [
        ((1000, 1000), Downsample(16)),
        ((8, 800, 800), Downsample(16)),
        ((64, 64), Downsample(16) @ Downsample(16)),
        ((300, 300), RandomProjection(1e-4, 64)),
        ((8, 8), Enlarging()),
    ],
)
def test_a_result_past_the_limit_is_refused_before_it_is_made(shape, operator, monkeypatch):
    for owner, name in (Convolution, "A_adjoint"), (operators, "exact_matmul"):
        monkeypatch.setattr(owner, name, lambda *_: pytest.fail("the work started"))
    with pytest.raises(ValueError, match=r"^the result would have .* the limit is"):
        restore(torch.zeros(shape), operator, 0)
