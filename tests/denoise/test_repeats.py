"""Clips whose frames repeat in part or in whole, from Python and by the command."""

from pathlib import Path

import av
import numpy as np
import pytest
import torch
from helpers import db, randn, scene
from PIL import Image, ImageDraw

from benchmarks.harness.clips import write_clip
from torchgsr import denoise_video

pytestmark = pytest.mark.filterwarnings("ignore:many single pixels")
PHOTO, OTHER = (255 * scene(name, 160).permute(1, 2, 0).numpy() for name in ("coffee", "astronaut"))


def with_noise(frames, level, seed=0):
    return frames + level * randn(*frames.shape, seed=seed).numpy()


def with_cursor(frames):
    frames = np.array(frames)
    for time, frame in enumerate(frames):
        frame[8:14, 4 * time : 4 * time + 6] = 255
    return frames


def tripod():
    clean = np.stack([PHOTO] * 8)
    return with_cursor(clean), with_cursor(with_noise(clean, 14)), 23


def slide_show():
    slides = np.stack([PHOTO, OTHER])
    return slides.repeat(4, 0), with_noise(slides, 15).repeat(4, 0), 0


def slide_under_a_cursor():
    return with_cursor([PHOTO] * 8), with_cursor([with_noise(PHOTO, 15)] * 8), 0


def screen_with_a_webcam():
    page = Image.new("RGB", (96, 96), "white")
    ImageDraw.Draw(page).text((2, 2), "The quick brown fox\njumps over the dog", "black")
    clean = with_cursor([np.float32(page)] * 8)
    clean[:, 32:, 32:] = PHOTO[:64, :64]
    recorded = clean.copy()
    recorded[:, 32:, 32:] = with_noise(clean[:, 32:, 32:], 12)
    return clean, recorded, 0


def through_h264(name, frames, quality):
    write_clip(Path(name), np.uint8(frames.clip(0, 255).round()), quality=quality)
    return decoded(name)


def decoded(name):
    with av.open(name) as file:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in file.decode(video=0)])


@pytest.mark.parametrize("make", [tripod, slide_show, slide_under_a_cursor, screen_with_a_webcam])
def test_it_is_denoised(make, run):
    clean, recorded, quality = make()
    clean, given = through_h264("clean.mp4", clean, 0), through_h264("a.mp4", recorded, quality)
    run("denoise a.mp4 -o b.mp4 --lossless --preset fast")
    results = given, denoise_video(given, preset="fast"), decoded("b.mp4")
    before, *after = (db(torch.tensor(one / 255), torch.tensor(clean / 255)) for one in results)
    assert min(after) > before + 1


def test_a_clean_clip_with_a_still_background_stays_as_it_is():
    clean = np.float32(screen_with_a_webcam()[0])
    assert np.abs(denoise_video(clean, preset="fast") - clean).mean() < 1


@pytest.mark.parametrize("order", [[0, 1] * 4, [0, 1, 2, 3, 2, 1, 0, 0, 1]])
def test_frames_that_come_back_count_once(order):
    turn = with_noise(np.stack([PHOTO[:40, n : n + 40] for n in range(max(order) + 1)]), 15)
    once, looped = (denoise_video(one, preset="fast") for one in (turn, turn[order]))
    np.testing.assert_allclose(looped, once[order], atol=1e-3)
