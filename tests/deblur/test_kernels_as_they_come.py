"""What `deblur` makes of a kernel, before any image is touched."""

import numpy as np
import pytest
import torch
from helpers import logged
from PIL import Image
from scipy import signal

from benchmarks.harness.degradations import motion_kernel
from torchgsr import deblur, deblur_volume, restore
from torchgsr._deblur.kernel import cleaned
from torchgsr._deblur.layout import as_kernels
from torchgsr.operators import Blur

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RADII = np.hypot(*np.ogrid[-15:16, -15:16])
SPOT = np.exp(-(RADII**2) / 5)
HOT = signal.unit_impulse((31, 31), (26, 3))
SHAKE = motion_kernel(1).double().numpy()
WIDTHS = 2 + np.arange(-8, 9)[:, None, None] ** 2 / 2
WIDEFIELD = np.exp(-(RADII**2) / WIDTHS) / WIDTHS * 2  # Most of its light is under 2 % of its peak.


def error(kernel, truth):
    """The largest difference between their transfer functions, which shows a shift too."""
    found = cleaned(as_kernels(kernel, truth.ndim, 1), [99] * truth.ndim)[0].numpy()
    point = signal.unit_impulse([33, 65, 65][-truth.ndim :], "mid")
    # SciPy's centre is before the middle of an even side, and ours is after it.
    odd = (np.pad(one, [(0, 1 - side % 2) for side in one.shape]) for one in (found, truth))
    first, second = (signal.fftconvolve(point, one / one.sum(), "same") for one in odd)
    return abs(np.fft.rfftn(first - second)).max()


def measured(psf, peak):
    random = np.random.default_rng(0)
    return np.uint16(random.poisson(peak * psf) + random.normal(100.5, 3, psf.shape))


WHOLE = {
    "box": np.ones((9, 9)),
    "disc": 1.0 * (RADII <= 15.5),
    "ring": 1.0 * (abs(RADII - 14) < 1),
    "cut-off spot": SPOT[11:-11, 11:-11] ** 0.2,
    "slow tails": 1 / (1 + RADII**2 / 4),
    "even side": SPOT[1:-2, 1:-2] + SPOT[2:-1, 2:-1],
    "diagonal": np.eye(11),
    "shake": SHAKE,
    "shake from the centre": np.diag(1.0 * (np.arange(31) >= 15)),
    "vibration": 1.0 * np.histogram(np.sin(np.arange(9999)), 41)[0][None],
    "double exposure": np.array([[1.0, 0, 0, 0, 0, 0, 1]]),
    "widefield": WIDEFIELD,
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_clean_kernel_is_only_scaled(name):
    assert error(1234 * WHOLE[name], WHOLE[name]) < 1e-3


@pytest.mark.parametrize(
    ("kernel", "truth"),
    [
        (measured(SPOT, 3000), SPOT),
        (np.pad(measured(SPOT, 3000), 9), SPOT),
        (measured(SPOT, 3000) - 100.0, SPOT),
        (measured(np.roll(SPOT, (4, -3), (0, 1)), 3000), SPOT),
        (np.fft.ifftshift(measured(SPOT, 3000)), SPOT),
        (measured(np.roll(SPOT, 4, 1), 3000) + np.linspace(0, 30, 31), SPOT),
        (measured(np.roll(SPOT, 4, 1), 3000) + 5000 * HOT, SPOT),
        (measured(WIDEFIELD, 20000) + np.linspace(0, 30, 31) + 3000 * HOT, WIDEFIELD),
        (measured(np.pad(SHAKE / SHAKE.max(), 4), 5000), SHAKE),
        (measured(WIDEFIELD, 20000), WIDEFIELD),
        (measured(np.pad(WIDEFIELD, ((3, 0), (0, 4), (0, 0))), 20000), WIDEFIELD),
    ],
)
def test_a_measured_kernel_loses_its_pedestal_and_keeps_its_tails(kernel, truth):
    with logged("kernel") as messages:
        assert error(kernel, truth) < 0.025
    assert "pedestal" in messages[0]


@pytest.mark.parametrize("truth", [SPOT, SPOT[13:-13, 13:-13] ** 3, np.pad(SHAKE, 20), WIDEFIELD])
def test_the_origin_may_be_in_the_corner(truth):
    assert error(np.fft.ifftshift(truth), truth) < 1e-3


@pytest.mark.parametrize(
    ("kernel", "truth", "said"),
    [
        (np.roll(SPOT, (1, -3), (0, 1)), SPOT, r"\(1, -3\) pixels off centre"),
        (np.pad(np.eye(5), (0, 20)), np.eye(5), "off centre"),
        (1 - SHAKE / SHAKE.max(), SHAKE, "inverted"),
        (Image.fromarray(RADII > 15), 1.0 * (RADII <= 15), "inverted"),
    ],
)
def test_a_guess_is_told(kernel, truth, said):
    with pytest.warns(UserWarning, match=said):
        assert error(kernel, truth) < 1e-3


@pytest.mark.parametrize(
    ("light", "said"),
    [
        (SPOT + np.roll(SPOT, 11, 0) / 2, "second spot, 11 pixels"),
        (WIDEFIELD + np.roll(WIDEFIELD, 11, 1) / 2, "second spot, 11 pixels"),
        (SPOT + 0.025 * np.exp(-(RADII**2) / 200), "faint haze"),
    ],
)
def test_other_light_round_a_bead_is_told(light, said):
    with pytest.warns(UserWarning, match=said):
        cleaned(as_kernels(measured(light, 800), light.ndim, 1), [99] * light.ndim)


def test_an_array_with_alpha_is_read_as_its_picture_is():
    assert error(np.dstack([SPOT] * 3 + [SPOT**0]), SPOT) < 1e-3
    assert error(np.dstack([0 * SPOT] * 3 + [SPOT]), SPOT) < 1e-3


def test_a_transparent_margin_is_not_taken_for_the_kernel():
    cut_out = Image.fromarray(np.uint8(np.dstack([255 * SPOT, 255 * (RADII < 9)]).round()))
    assert error(cut_out, SPOT) < 0.01


def test_what_can_have_no_effect_is_cropped():
    assert cleaned(
        torch.tensor(np.pad(np.ones((1, 5, 41)), ((0,), (60,), (60,)))), (30, 8)
    ).shape == (1, 5, 15)


def test_kernels_for_channels_in_either_layout():
    kernels = np.stack([SPOT, SPOT**2, SPOT**3])
    for given in kernels, torch.tensor(kernels)[None], np.moveaxis(kernels, 0, -1):
        assert np.array_equal(as_kernels(given, 2, 3), kernels)
    assert as_kernels(np.dstack([SPOT] * 3), 2, 1).shape == (1, 31, 31)
    assert as_kernels(np.moveaxis(kernels[:, 15:16], 0, -1), 2, 3).shape == (3, 1, 31)


STACK = torch.ones(17, 31, 31)


@pytest.mark.parametrize(
    "call",
    [
        lambda: deblur(STACK, WIDEFIELD),
        lambda: deblur(STACK.numpy(), WIDEFIELD),
        lambda: deblur(STACK[0], WIDEFIELD),
        lambda: deblur(STACK, np.ones((3, 3, 3))),
        lambda: deblur(STACK[None, None], WIDEFIELD),
        lambda: restore(STACK, Blur(WIDEFIELD)),
        lambda: restore(STACK[None, None], Blur(WIDEFIELD)),
        lambda: restore(STACK[:9], Blur(WIDEFIELD)),
        lambda: Blur(np.stack([WIDEFIELD] * 2)),
    ],
)
def test_a_3d_psf_is_no_flat_kernel(call):
    with pytest.raises(ValueError, match=r"deblur_volume.*Blur3d"):
        call()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: deblur(STACK[0]), "cannot be estimated"),
        (lambda: deblur(STACK[0], "psf.tif"), "read_image"),
        (lambda: deblur(STACK[0], [1, 2, 1]), r"kernel\[None\]"),
        (lambda: deblur(STACK[0], [[1, -1]]), "positive sum"),
        (lambda: deblur(STACK[0], np.zeros((9, 9))), "positive sum"),
        (lambda: deblur(STACK[0], SPOT * np.nan), "NaN"),
        (lambda: deblur(STACK[0], SPOT, padding="zeros"), "'circular'"),
        (lambda: deblur_volume(STACK, SPOT), r"psf\[None\]"),
        (lambda: deblur_volume(STACK, np.stack([WIDEFIELD] * 2)), "1 channel"),
    ],
)
def test_errors_name_the_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
