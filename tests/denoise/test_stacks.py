"""Video, volumes and spectral cubes, against the same planes one by one."""

import numpy as np
import pytest
import torch
from helpers import BACKENDS, blobs, counts, db, noisy, photo, randn, scattered, scene

import torchgsr
from benchmarks.harness.degradations import bayer_mask
from torchgsr import Settings, _backends, denoise, denoise_video, denoise_volume, inpaint
from torchgsr._denoise import traits
from torchgsr._measure.motion import Motion
from torchgsr._tiles import windows

SCENE = scene("astronaut", 256, 1)[0]


def pan(frames=8, side=56, down=1, right=2):
    return torch.stack(
        [SCENE[20 + down * n :, 30 + right * n :][:side, :side] for n in range(frames)]
    )


def gain(function, clean, sigma=0.08, preset="fast"):
    y = noisy(clean, sigma)
    return db(function(y, sigma, preset=preset), clean) - db(
        denoise(y[:, None], sigma, preset=preset)[:, 0], clean
    )


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_video_and_volumes_beat_single_planes(preset):
    assert gain(denoise_video, pan(side=40), preset=preset) > 2
    assert gain(denoise_volume, blobs(24, 24, 24), preset=preset) > 2


def test_motion_is_found_and_followed():
    clip = pan(6, 128, down=-3, right=9)
    steps = Motion.of(noisy(clip, 0.03)).vectors.flatten(0, 2).median(0).values
    assert steps.tolist() == pytest.approx([3, -9], abs=0.3)
    assert gain(denoise_video, clip) > 1.5


def flash():
    clip = pan()
    clip[3] = 2 * clip[3] + 0.3
    return clip


@pytest.mark.parametrize(
    ("function", "make"),
    [
        (denoise_video, lambda: torch.cat([pan(3), pan(4).flip(1, 2), pan(1).mT])),
        (denoise_video, flash),
        (denoise_video, lambda: pan(1)),
        (denoise_video, lambda: pan(2)),
        (denoise_volume, lambda: blobs(56, 56, 56)[::9]),
    ],
    ids=["cuts", "flash", "one frame", "two frames", "thick slices"],
)
@pytest.mark.parametrize("sigma", [0.03, 0.15])
def test_never_worse_than_plane_by_plane(function, make, sigma):
    assert gain(function, make(), sigma) > -0.01


@pytest.mark.parametrize("backend", BACKENDS[1:])
def test_back_ends_agree(backend):
    for function, clean in (denoise_video, pan(4, 32)), (denoise_volume, blobs(14, 14, 14)):
        scores = [
            db(function(noisy(clean), 0.1, preset="fast", backend=b), clean)
            for b in (backend, "svd")
        ]
        assert scores[0] == pytest.approx(scores[1], abs=0.06)


def test_blocks_and_windows_leave_no_seams(monkeypatch):
    clean = pan(40, 40)
    y, settings = noisy(clean).mul(32).round(), Settings("fast", passes=1)
    whole = denoise_video(y, 3.2, preset=settings) / 32
    monkeypatch.setattr(_backends.load("numba"), "BLOCK", 200)
    assert db(denoise_video(y, 3.2, preset=settings) / 32, whole) > 65
    monkeypatch.setattr(windows, "_VALUES", 1)
    windowed = denoise_video(y, 3.2, preset=settings) / 32
    assert not windowed.equal(whole)
    assert all(db(a, x) > db(b, x) - 0.6 for a, b, x in zip(windowed, whole, clean, strict=True))


def test_unknown_noise_is_measured_once_for_the_stack():
    clean = pan()
    y = counts(30 * clean) / 30
    assert db(denoise_video(y, preset="fast"), clean) > db(
        denoise_video(y, 0.13, preset="fast"), clean
    )


def test_layouts_and_forms_of_sigma():
    clip = noisy(torch.stack([pan(4, 24), pan(4, 24).sqrt(), 1 - pan(4, 24)], 1))
    expected = denoise_video(clip, 0.1, preset="fast")
    array = denoise_video(clip.permute(0, 2, 3, 1).numpy(), 0.1, preset="fast")
    assert np.array_equal(array, expected.permute(0, 2, 3, 1))
    for sigma in [0.1] * 4, torch.full((1, 3, 1, 1), 0.1), torch.full((24, 24), 0.1):
        assert db(denoise_video(clip, sigma, preset="fast"), expected) > 50
    assert denoise_video(clip, [0.1, 0, 0.1, 0.1], preset="fast")[1].equal(clip[1])


def cube(bands=40):
    mixture = torch.softmax(-(torch.linspace(0, 2, bands)[:, None] - torch.arange(3)).square(), 1)
    return torch.einsum("bc,chw->bhw", mixture, photo(48, 3))


def test_a_cube_is_filtered_in_its_subspace_with_a_level_for_each_band(monkeypatch):
    clean, sigma = cube(), torch.linspace(0.03, 0.2, 40)[:, None, None]
    y = clean + sigma * randn(*clean.shape)
    known, blind = (db(denoise(y, s, preset="fast"), clean) for s in (sigma[None], None))
    monkeypatch.setattr(traits, "MANY_BANDS", 99)
    assert known > db(denoise(y, sigma[None], preset="fast"), clean)
    assert blind > known - 0.3


@pytest.mark.parametrize(("side", "size"), [(1, 0.15), (3, 0.06)])
def test_a_rare_spectrum_survives(side, size):
    clean, signature = cube(), size * torch.sin(torch.arange(40.0) * 2)[:, None, None]
    spot = np.s_[:, 20 : 20 + side, 30 : 30 + side]
    clean[spot] += signature
    kept = (denoise(noisy(clean, 0.04), 0.04, preset="fast") - cube())[spot]
    assert (kept * signature).mean() / signature.square().mean() > 0.7


def test_a_cube_with_dead_stripes_is_inpainted_from_its_other_bands():
    clean = cube()
    mask = scattered(clean, 0.3).expand_as(clean).clone()
    mask[10:14, :, 10:30] = False
    assert db(inpaint(clean * mask, mask, preset="fast")[10:14], clean[10:14]) > 35


def test_a_raw_clip_is_filtered_along_its_motion():
    pan = torch.stack([scene("coffee", 160)[:, :96, 4 * n : 4 * n + 96] for n in range(6)])
    sites = (pan * bayer_mask(pan[0])).sum(1)
    y = noisy(sites, 0.02)
    assert torchgsr.estimate_noise(y[0]).is_mosaic
    one_by_one = denoise(y[:, None], preset="fast")[:, 0]
    assert db(denoise_video(y, preset="fast"), sites) > db(one_by_one, sites) + 1
