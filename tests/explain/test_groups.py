"""`group_at` gives groups that the back end was really handed, at their true places."""

import numpy as np
import pytest
import torch
from helpers import noisy, photo, scene

import torchgsr
from torchgsr import Settings, denoise, explain, ops
from torchgsr._backends import protocol
from torchgsr.operators import Blur

GREY = noisy(scene("camera", 128, 1))[0]


def patches_at(image, group, count=None):
    size = group.patches.shape[-image.ndim :]
    boxes = (map(slice, first, first + torch.tensor(size)) for first in group.corners[:count])
    return torch.stack([image[*box] for box in boxes])


def likeness(a, b):
    return np.corrcoef(a.flatten(), b.flatten())[0, 1]


def test_the_values_are_those_of_the_users_own_patches():
    y = GREY[:48, :48].double()
    group = explain(denoise, y, 0.1, preset=Settings("paper", passes=1)).group_at(20, 30)
    matrix = patches_at(y, group).flatten(1).T / 0.1
    values = torch.linalg.svdvals(matrix - matrix.mean(1, keepdim=True))
    torch.testing.assert_close(group.singular_values, values)
    weights = ops.adaptive_weights(values, 1.0, 60, c=0.75)  # The paper's row for σ 25.5.
    torch.testing.assert_close(group.shrunk_values, (values - weights).relu())
    assert group._repr_png_().startswith(b"\x89PNG")


def test_the_noise_level_is_where_pure_noise_ends():
    group = explain(denoise, noisy(torch.zeros(48, 48)), 0.1, preset="fast").group_at(24, 24)
    assert 0.75 < group.singular_values[0] / group.noise_level < 1.05


@pytest.mark.parametrize("which", ["first", "last"])
@pytest.mark.parametrize("task", ["denoise", "inpaint"])
def test_the_back_end_got_that_group(task, which, monkeypatch):
    seen, shrink = [], protocol.shrink
    monkeypatch.setattr(protocol, "shrink", lambda *a: seen.append(a[1].corners) or shrink(*a))
    y = GREY[:40, :40]
    arguments = (y, 0.1) if task == "denoise" else (y, y > 0.1)
    group = explain(getattr(torchgsr, task), *arguments, preset="fast").group_at(9, 30, which=which)
    flat = group.corners[:, 0] * 40 + group.corners[:, 1]
    assert (seen[0 if which == "first" else -1] == flat).all(1).any()


def test_each_image_of_a_mixed_batch():
    batch = torch.stack([GREY[:40, :40], GREY[40:80, :40], GREY[80:120, :40]])[:, None]
    report = explain(denoise, batch, [0.1, 0.5, 0.1], preset="fast")
    for image in range(3):
        group = report.group_at(30, 12, image=image)
        assert likeness(group.patches, patches_at(batch[image, 0], group)) > 0.999


def test_tiles_enlargements_and_repeated_frames(small_tiles):
    enlarged = GREY[:48, :48].repeat_interleave(2, 0).repeat_interleave(2, 1)
    group = explain(denoise, enlarged, preset="fast").group_at(71, 20)
    assert likeness(group.patches[:, 0, 0, 0, 0], enlarged[*group.corners.T]) > 0.9
    tiled = explain(denoise, GREY.numpy(), 0.1, preset="fast", out=np.empty((128, 128)))
    clip = noisy(photo(32).repeat(6, 1, 1))[[0, 0, 1, 2, 3, 4, 5]]
    repeating = explain(torchgsr.denoise_video, clip, 0.1, preset="fast")
    group = tiled.group_at(110, 70)
    assert likeness(group.patches, patches_at(GREY, group)) > 0.999
    group = repeating.group_at(5, 20, plane=6)
    assert likeness(group.patches[:, 0, 0], patches_at(clip, group)[:, 0]) > 0.999


def test_an_extended_scene_and_tiles_round_holes():
    x, kernel = scene("gravel", 224, 1)[0], torch.zeros(9, 7)
    kernel[4, 3], kernel[0, 0] = 0.9, 0.1
    small, mask = x[:40, :40], torch.ones(224, 224, dtype=torch.bool)
    mask[150:152, 30:60] = False
    blurred = explain(torchgsr.restore, Blur(kernel).A(small), Blur(kernel), 0.002, preset="fast")
    repaired = explain(torchgsr.inpaint, x, mask, preset="fast")
    for image, group in (small, blurred.group_at(20, 20)), (x, repaired.group_at(150, 40)):
        assert likeness(group.patches[0, 0], patches_at(image, group, 1)) > 0.9
    with pytest.raises(ValueError, match="not filtered"):
        repaired.group_at(10, 200)


def test_a_pixel_outside_is_refused():
    report = explain(denoise, GREY[:24, :32], 0.1, preset="fast")
    with pytest.raises(IndexError, match="row must be from 0 to 23"):
        report.group_at(24, 0)
    with pytest.raises(TypeError, match="column"):
        report.group_at(0, 1.5)
