"""`plot.explore`, driven through its widgets as a browser would drive them."""

import io

import numpy as np
import pytest
import torch
from helpers import correlated, db, noisy, photo, scene
from PIL import Image

import torchgsr
from torchgsr._explorer import viewport, widget
from torchgsr._measure import analysis
from torchgsr.plot import explore

X = scene("coffee", 160)


@pytest.fixture(autouse=True)
def small_view(monkeypatch):
    monkeypatch.setattr(widget, "VIEW", 64)


def pixels_of(picture):
    return torch.tensor(np.atleast_3d(Image.open(io.BytesIO(picture.value)))).permute(2, 0, 1) / 255


def click(view, number, x, y):
    view._listeners[number]._handle_mouse_msg(None, {"type": "click", "dataX": x, "dataY": y}, [])


def test_the_view_is_a_crop_of_what_its_code_gives(monkeypatch):
    image = X + correlated(X.shape, 0.05, 0.8)
    view, sizes, restore = explore(image, preset="fast"), [], viewport.Tiler.restore
    with monkeypatch.context() as patch:
        patch.delattr(analysis, "measure_noise")
        patch.setattr(viewport.Tiler, "restore", lambda *a: sizes.append(a[1].size) or restore(*a))
        for name, value in {"strength": 1.3, "chroma": 2, "grain": 0.25}.items():
            view.sliders[name].value = value
    assert sizes == [96 * 96 * 3] * 3
    assert view.settings == torchgsr.Settings("fast", 1.3, chroma_strength=2, grain=0.25)
    whole = eval(view.code, {"torchgsr": torchgsr, "image": image})
    assert db(pixels_of(view.before), image[:, 48:112, 48:112].clamp(0, 1)) > 55
    assert db(pixels_of(view.after), whole[:, 48:112, 48:112].clamp(0, 1)) > 42


def test_clicks_move_the_view_and_show_a_group():
    image = noisy(X)
    view = explore(image, 0.1, preset="fast")
    view.sliders["zoom"].value = 2
    click(view, 2, x=30, y=120)
    assert db(pixels_of(view.before)[:, ::2, ::2], image[:, 104:136, 14:46].clamp(0, 1)) > 55
    click(view, 1, x=10, y=40)
    assert view._chosen == (124, 19) and view.group.value[:4] == b"\x89PNG"
    view.sliders["strength"].value = 0
    assert view.settings == torchgsr.Settings("fast", strength=0)
    assert "No group" in view._about_group.value


@pytest.mark.parametrize("slider, content", [("plane", "video"), ("plane", None), ("image", None)])
def test_a_slider_goes_through_a_stack_or_a_batch(slider, content):
    stack = noisy(photo(32).repeat(6, 1, 1) * torch.linspace(0.5, 1, 6)[:, None, None], 0.05)
    given = stack[:, None] if slider == "image" else stack.numpy()
    view = explore(given, 0.05, preset="fast", content=content)
    view.sliders[slider].value = 5
    assert db(pixels_of(view.before), stack[5].clamp(0, 1)) > 55
    assert eval(view.code, {"torchgsr": torchgsr, "image": given}).shape == given.shape
    assert db(pixels_of(view.after), photo(32)) > db(stack[5], photo(32)) + 2


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="content"):
        explore(X, content="clip")
    with pytest.raises(TypeError, match="sigma"):
        explore(X, torch.ones(160, 160))
