"""`Settings(grain=...)`."""

import numpy as np
import pytest
import torch
from helpers import noisy, photo, scattered

import torchgsr
from torchgsr import Settings, denoise

Y, GRAINY = noisy(photo(32, 3)), Settings("fast", grain=0.25)


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize(
    "function, y", [(denoise, Y), (torchgsr.denoise_video, noisy(Y.repeat(4, 1, 1, 1)))]
)
def test_a_share_of_the_removed_luma_comes_back(function, y, sigma):
    seen, smooth = [], function(y, sigma, preset="fast")
    grainy = function(y, sigma, preset=GRAINY, callback=seen.append)
    torch.testing.assert_close(grainy, smooth + 0.25 * (y - smooth).mean(-3, keepdim=True))
    assert seen[-1].equal(grainy)


def test_alpha_holes_and_hot_pixels_get_none():
    y = torch.cat([Y, torch.ones(1, 32, 32)])
    assert denoise(y, 0.1, preset=GRAINY)[3].equal(y[3])
    torch.testing.assert_close(denoise(y, 0.1, preset=GRAINY)[:3], denoise(Y, 0.1, preset=GRAINY))
    hot, mask = noisy(photo(32), 0.02), scattered(Y)
    hot[0, 9, 9] = 9
    assert denoise(hot, 0.02, preset=GRAINY, hot_pixels=True)[0, 9, 9] < 1
    holed = Y.where(mask, torch.nan)
    smooth, grainy = (torchgsr.inpaint(holed, mask, sigma=0.1, preset=p) for p in ("fast", GRAINY))
    assert np.array_equal((smooth != grainy).any(0), mask)


def test_all_of_it_gives_a_grey_or_complex_image_back():
    for y in Y[0], torch.complex(Y[0], Y[1]):
        torch.testing.assert_close(denoise(y, 0.1, preset=Settings("fast", grain=1)), y)


def test_it_is_refused_or_warned_of_where_it_cannot_work():
    for grain in -0.1, 25:
        with pytest.raises(ValueError, match="grain must be from 0 to 1,"):
            Settings(grain=grain)
    with pytest.warns(UserWarning, match="no effect on deblur"):
        torchgsr.deblur(Y[0], [[1.0]], 0.1, preset=Settings("fast", grain=0.2, passes=1))
