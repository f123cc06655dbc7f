"""`--explain`, `--grain`, saved noise models, and what an output records of its making."""

import av
import nibabel
import pytest
import tifffile
import torch
import zarr
from astropy.io import fits
from helpers import noisy, photo
from PIL import Image

import torchgsr
from torchgsr.io import read_image, write_image

Y = (255 * noisy(0.6 * photo(48) + 0.2, 0.05)).round().byte()
OPTIONS = "--preset fast --sigma 12 --grain 0.25"
LINE = f"torchgsr {torchgsr.__version__} denoise --preset fast --strength 1 --sigma 12 --grain 0.25"


def test_explain_and_grain(run):
    write_image("a\x1b.png", Y)
    printed = run(f"denoise a\x1b.png -o b.png {OPTIONS} --explain")
    assert "a\\x1b.png:" in printed and "\x1b" not in printed
    assert "sigma of 12" in printed and "mean squared error is estimated" in printed
    expected = torchgsr.denoise(Y, 12, preset=torchgsr.Settings("fast", grain=0.25))
    assert read_image("b.png").equal(expected)
    write_image("mask.png", 255 * (Y > 99).byte())
    assert "inpaint ran" in run("inpaint b.png -o c.png --mask mask.png --preset fast --explain")
    assert "mask.png" not in Image.open("c.png").info["Software"]


def test_a_small_stack_gets_an_estimate_of_its_error(run):
    tifffile.imwrite("a.tif", noisy(photo(48).repeat(6, 1, 1)).numpy(), photometric="minisblack")
    printed = run("denoise a.tif -o b.tif --stack time --preset fast --sigma 0.1 --explain")
    assert "1 clip: 6 planes" in printed and "error is estimated" in printed


def test_a_noise_model_is_saved_and_used(run):
    for name, image in {"a.png": Y, "b.png": Y.flip(2) // 2, "deep.tif": Y * 257.0}.items():
        write_image(name, image)
    run("estimate a.png --save-noise camera.pt")
    assert (model := torch.load("camera.pt")) == torchgsr.estimate_noise(Y)
    run("denoise b.png -o c.png --preset fast --noise camera.pt")
    assert read_image("c.png").equal(torchgsr.denoise(Y.flip(2) // 2, model, preset="fast"))
    assert "same depth" in run("denoise deep.tif -o d.tif --preset fast --noise camera.pt")
    assert "--overwrite" in run("estimate a.png --save-noise camera.pt", 1)
    assert "no noise model" in run("denoise b.png -o e.png --noise a.png", 1)
    assert "only one" in run("denoise b.png -o e.png --noise camera.pt --sigma 3", 2)


READERS = {
    "png": lambda path: Image.open(path).info["Software"],
    "jpg": lambda path: Image.open(path).info["comment"].decode(),
    "webp": lambda path: Image.open(path).info["xmp"].decode(),
    "tif": lambda path: tifffile.TiffFile(path).pages[0].software,
    "fits": lambda path: " ".join(fits.getheader(path)["HISTORY"]),
    "nii": lambda path: " ".join(one.text for one in nibabel.load(path).header.extensions),
}


@pytest.mark.parametrize("ending", READERS)
def test_each_command_adds_its_line(run, ending):
    write_image("a.png", Y)
    run(f"denoise a.png -o b.{ending} {OPTIONS}")
    run(f"denoise b.{ending} -o c.{ending} --sigma 0")
    assert LINE in (text := READERS[ending](f"c.{ending}")) and text.count("--sigma 0") == 1
    assert read_image(f"c.{ending}").shape[-2:] == (48, 48)
    if ending not in ("fits", "nii"):
        assert "loses" not in run(f"denoise c.{ending} -o d.bmp --sigma 0")


def test_another_programs_name_stays(run):
    tifffile.imwrite("a.tif", Y[0].numpy(), software="ScanImage")
    run(f"denoise a.tif -o b.tif {OPTIONS}")
    tags = tifffile.TiffFile("b.tif").pages[0].tags
    assert (tags["Software"].value, tags["ProcessingSoftware"].value) == ("ScanImage", LINE)


@pytest.mark.parametrize("ending", ["mkv", "mp4"])
def test_a_video_file(run, ending):
    with av.open("a.mkv", "w") as container:
        container.metadata["comment"] = "mine"
        stream = container.add_stream("ffv1", 25, width=48, height=48, pix_fmt="yuv420p")
        frame = av.VideoFrame.from_ndarray(Y[0].numpy(), "gray")
        container.mux([*stream.encode(frame), *stream.encode()])
    assert "the plan was" in run(f"denoise a.mkv -o b.{ending} {OPTIONS} --explain")
    with av.open(f"b.{ending}") as container:
        tags = {key.lower(): value for key, value in container.metadata.items()}
    assert (tags["comment"], tags["description"]) == ("mine", LINE)


@pytest.mark.parametrize("version", [2, 3])
def test_a_store(run, version):
    image = {"multiscales": [{"axes": ["y", "x"], "datasets": [{"path": "0"}]}]}
    group = zarr.open_group("a.zarr", mode="w", zarr_format=version, attributes=image)
    group.create_array("0", data=Y[0].numpy())
    assert "the plan was" in run(f"denoise a.zarr -o b.zarr {OPTIONS} --explain")
    found = dict(zarr.open_group("b.zarr").attrs)
    assert found == image | {"torchgsr": [LINE]}
