"""`torchgsr deblur` with no kernel, `remove-pattern`, and `deblock` on a video file."""

from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
import torch
from helpers import db, randn, scene
from PIL import Image
from scipy import ndimage

from benchmarks.harness.clips import write_clip, write_coarse_clip
from torchgsr._cli.kernels import read_kernel
from torchgsr._files.video.quantisers import quantiser_step

SCENE = 255 * scene("camera", 256, 1)[0, ::2, ::2].numpy()
COLUMNS = 12 * randn(64, seed=5).numpy()
PAN = np.stack([ndimage.shift(SCENE, (0.4 * n, 1.3 * n))[32:96, 32:96] for n in range(6)])


def as_rgb(frames):
    return np.uint8(frames.clip(0, 255))[..., None].repeat(3, 3)


def luma_in(path):
    with av.open(path) as file:
        return np.float32([frame.to_ndarray()[:64] for frame in file.decode(video=0)])


def score(result, truth):
    return db(torch.tensor(result / 255), torch.tensor(truth / 255))


def test_the_kernel_that_is_found_can_be_saved(run):
    Image.fromarray(np.uint8(ndimage.uniform_filter1d(SCENE, 7))).save("in.png")
    assert "found a blur" in run("deblur in.png -o out.png --save-kernel k.png --preset fast")
    kernel = read_kernel(Path("k.png"), False).weights[0, 0]
    assert kernel[len(kernel) // 2].sum() > 0.7 * kernel.sum() > 3 * kernel.max()
    before, after = (score(np.asarray(Image.open(one)), SCENE) for one in ("in.png", "out.png"))
    assert after > before + 3
    assert "k.png exists" in run("deblur in.png -o other.png --save-kernel k.png", 1)
    for name in "in.png", "other.png":
        assert "apart" in run(f"deblur in.png -o other.png --overwrite --save-kernel {name}", 1)
    assert "--save-kernel" in run("deblur in.png -o other.png --save-kernel j.png --gaussian 1", 2)
    assert not Path("other.png").exists()


def test_pages_and_video_files_lose_their_stripes(run):
    tifffile.imwrite("in.tif", np.float32(PAN + COLUMNS))
    assert "stripes along the columns" in run("remove-pattern in.tif -o out.tif --preset fast")
    assert score(tifffile.imread("out.tif"), PAN) > score(PAN + COLUMNS, PAN) + 8
    write_clip(Path("truth.mkv"), as_rgb(PAN), quality=0)
    write_clip(Path("in.mkv"), as_rgb(PAN + COLUMNS), quality=0)
    printed = run("remove-pattern in.mkv -o out.mkv --lossless --preset fast")
    before, after = (score(luma_in(one), luma_in("truth.mkv")) for one in ("in.mkv", "out.mkv"))
    assert after > before + 6 and "warning" not in printed


@pytest.mark.parametrize("command", ["deblock", "denoise"])
def test_a_blocky_clip_gains(run, command):
    truth = write_coarse_clip(Path("in.avi"), as_rgb(PAN), "mpeg4", 14)
    assert quantiser_step(Path("in.avi")) == 28
    assert "blocks" in run(f"{command} in.avi -o out.mkv --lossless --preset fast")
    assert score(luma_in("out.mkv"), truth) > score(luma_in("in.avi"), truth) + 0.5


def test_a_clip_with_no_blocks_comes_back_as_it_is(run):
    write_coarse_clip(Path("in.mkv"), as_rgb(PAN), "ffv1", 1)
    assert "no blocks show" in run("deblock in.mkv -o out.mkv --lossless")
    assert np.array_equal(luma_in("out.mkv"), luma_in("in.mkv"))
