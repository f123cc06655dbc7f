"""Files are made with OpenCV, pypng or Pillow's TIFF writer, which torchgsr does not read with."""

import struct
import zlib

import cv2
import numpy as np
import png
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps
from PIL.ExifTags import IFD, Base

import torchgsr
from torchgsr._files import formats
from torchgsr.io import read_image, write_image

random = np.random.default_rng(0)
RGB = random.integers(0, 256, (12, 17, 3), np.uint8)
DEEP = random.integers(0, 65536, (12, 17, 4), np.uint16)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def read_array(path):
    return read_image(path).movedim(-3, -1).numpy()


def cv_write(path, array, *options):
    path.write_bytes(cv2.imencode(path.suffix, np.ascontiguousarray(array[..., ::-1]), options)[1])


def cv_read(path):
    return np.atleast_3d(cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED))[..., ::-1]


@given(
    st.sampled_from(
        ["png u1", "png u2", "TIF u1", "tiff u2", "tif i2", "tif f4", "tif f8", "bmp u1", "webp u1"]
    ),
    st.tuples(st.integers(1, 20), st.integers(1, 20), st.sampled_from([1, 3])),
)
def test_files_round_trip(tmp_path, case, shape):
    suffix, dtype = case.split()
    array = (np.random.default_rng(0).random(shape) * (255 if dtype == "u1" else 32000)).astype(
        dtype
    )
    source, copy = tmp_path / f"é 写真.{suffix}", tmp_path / f"copy.{suffix}"
    cv_write(source, array)
    assert read_array(source).dtype == dtype
    assert (read_array(source) == array).all()
    write_image(copy, read_image(source))
    assert (cv_read(copy) == array).all()


@pytest.mark.parametrize("compression", [5, 8])  # LZW and deflate.
def test_compressed_16_bit_tiff(tmp_path, compression):
    cv_write(path := tmp_path / "a.tif", DEEP[..., :3], cv2.IMWRITE_TIFF_COMPRESSION, compression)
    assert (read_array(path) == DEEP[..., :3]).all()


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("via", ["png", "tif"])
def test_16_bit_alpha_passes_through_denoising(tmp_path, channels, via):
    samples = DEEP[..., :channels]
    with (tmp_path / "a.png").open("wb") as file:
        writer = png.Writer(
            17, 12, greyscale=channels == 2, alpha=True, bitdepth=16, interlace=True
        )
        writer.write(file, samples.reshape(12, -1).tolist())
    result = torchgsr.denoise(read_image(tmp_path / "a.png"), 9000)
    write_image(tmp_path / f"b.{via}", result)
    write_image(tmp_path / "c.png", read_image(tmp_path / f"b.{via}"))
    stored = np.array(list(png.Reader(bytes=(tmp_path / "c.png").read_bytes()).read()[2])).reshape(
        samples.shape
    )
    assert (stored[..., -1] == samples[..., -1]).all()
    assert (stored[..., :-1] == result.permute(1, 2, 0).numpy()).all()


def photograph(path, orientation):
    exif = Image.Exif()
    exif[Base.Orientation], exif[Base.Make] = orientation, "Pinhole"
    exif[IFD.Exif], exif[IFD.GPSInfo] = {Base.ISOSpeedRatings: 3200}, {1: "N"}
    Image.fromarray(RGB).save(
        path, exif=exif.tobytes(), icc_profile=PROFILE, dpi=(300, 150), lossless=True
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
def test_orientation_is_applied_once(tmp_path, orientation, suffix):
    photograph(path := tmp_path / f"a.{suffix}", orientation)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(path)))
    assert np.array_equal(read_array(path), expected)
    write_image(tmp_path / "b.png", read_image(path))
    assert np.array_equal(ImageOps.exif_transpose(Image.open(tmp_path / "b.png")), expected)


@pytest.mark.parametrize("source", ["jpg", "png", "tif"])
@pytest.mark.parametrize("target", ["jpg", "png", "tif", "webp"])
def test_profile_exif_and_resolution_are_kept(tmp_path, source, target):
    photograph(tmp_path / f"a.{source}", 6)
    image = read_image(tmp_path / f"a.{source}")
    write_image(tmp_path / f"b.{target}", image.clone(), like=image)
    written = Image.open(tmp_path / f"b.{target}")
    exif = written.getexif()
    assert written.info["icc_profile"] == PROFILE
    assert (exif[Base.Make], exif.get_ifd(IFD.Exif)[Base.ISOSpeedRatings]) == ("Pinhole", 3200)
    assert exif.get_ifd(IFD.GPSInfo)[1] == "N"
    assert target == "webp" or tuple(map(float, written.info["dpi"])) == pytest.approx(
        (150, 300), abs=0.1
    )


@pytest.mark.parametrize(
    "case",
    ["P png", "P tif", "P bmp", "1 png", "1 tif", "1 bmp", "CMYK tif", "CMYK jpg", "YCbCr tif"],
)
def test_other_modes_become_grey_or_rgb(tmp_path, case):
    mode, suffix = case.split()
    (image := Image.fromarray(RGB).convert(mode)).save(path := tmp_path / f"a.{suffix}")
    expected = (Image.open(path) if suffix == "jpg" else image).convert(
        "L" if mode == "1" else "RGB"
    )
    assert np.array_equal(read_array(path), np.atleast_3d(expected))


def test_palette_transparency_becomes_alpha(tmp_path):
    (image := Image.fromarray(RGB).quantize(4)).save(tmp_path / "a.png", transparency=2)
    write_image(tmp_path / "b.png", read_image(tmp_path / "a.png"))
    assert np.array_equal(cv_read(tmp_path / "b.png")[..., 0] == 0, np.asarray(image) == 2)


def test_every_page_of_a_tiff(tmp_path):
    pages = list(DEEP.transpose(2, 0, 1).copy())
    cv2.imwritemulti(str(tmp_path / "a.tif"), pages)
    write_image(tmp_path / "b.tif", image := read_image(tmp_path / "a.tif"))
    assert image.shape == (4, 1, 12, 17)
    assert np.array_equal(
        cv2.imreadmulti(str(tmp_path / "b.tif"), flags=cv2.IMREAD_UNCHANGED)[1], pages
    )
    with pytest.raises(ValueError, match="cannot hold 4 pages"):
        write_image(tmp_path / "b.png", image)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 0.5}},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"planarconfig": "separate", "byteorder": ">"},
        {"planarconfig": "contig", "bigtiff": True},
    ],
)
def test_scientific_tiffs_keep_their_axes(tmp_path, options):
    """Only tifffile writes these layouts."""
    stack = random.integers(0, 4096, (6, 16, 9), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="minisblack", **options)
    write_image(tmp_path / "b.tif", read_image(tmp_path / "a.tif"))
    with (
        tifffile.TiffFile(tmp_path / "a.tif") as before,
        tifffile.TiffFile(tmp_path / "b.tif") as after,
    ):
        assert np.array_equal(after.asarray(), stack)
        assert (after.series[0].axes, after.imagej_metadata) == (
            before.series[0].axes,
            before.imagej_metadata,
        )


@pytest.mark.parametrize("suffix", ["npy", "tif"])
def test_many_channels(tmp_path, suffix):
    write_image(path := tmp_path / f"a.{suffix}", cube := torch.rand(31, 8, 9))
    assert read_image(path).equal(cube)


def test_losses_are_announced_and_values_saturate(tmp_path):
    with pytest.warns(UserWarning, match="loses depth"):
        write_image(tmp_path / "a.png", torch.tensor([[-0.5, 0.2, 7.0]]))
    assert cv_read(tmp_path / "a.png").ravel().tolist() == [0, 13107, 65535]
    with pytest.warns(UserWarning, match="loses depth"):
        write_image(tmp_path / "a.bmp", np.array([[0, 257 * 9, 65535]], np.uint16))
    assert cv_read(tmp_path / "a.bmp").ravel().tolist() == [0, 9, 255]
    with pytest.warns(UserWarning, match="loses the alpha"):
        write_image(tmp_path / "a.jpg", DEEP.astype(np.uint8))


def test_a_tensor_from_a_file_can_be_saved_by_torch(tmp_path):
    photograph(tmp_path / "a.tif", 1)
    torch.save(image := read_image(tmp_path / "a.tif"), tmp_path / "a.pt")
    assert torch.load(tmp_path / "a.pt").equal(image)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "npy"])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_truncated_files(tmp_path, suffix, share):
    path, image = tmp_path / f"a.{suffix}", random.integers(0, 256, (64, 64, 3), np.uint8)
    np.save(path, image) if suffix == "npy" else cv_write(path, image)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cannot read .*a.{suffix}.*(truncated|empty)"):
        read_image(path)


def test_a_tiff_that_lost_its_last_pages(tmp_path):
    cv2.imwritemulti(
        str(path := tmp_path / "a.tif"), list(random.integers(0, 256, (5, 64, 64), np.uint8))
    )
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


def test_mislabelled_files(tmp_path):
    cv_write(tmp_path / "a.png", RGB)
    with pytest.warns(UserWarning, match="really a PNG"):
        assert (read_array((tmp_path / "a.png").rename(tmp_path / "a.jpg")) == RGB).all()
    (tmp_path / "b.png").write_text("<html>")
    with pytest.raises(ValueError, match="not a PNG"):
        read_image(tmp_path / "b.png")


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.full((2, 2), None))
    with pytest.raises(ValueError, match="pickles"):
        read_image(tmp_path / "a.npy")


def test_limits_come_before_decoding(tmp_path):
    cv_write(path := tmp_path / "a.png", RGB)
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", 30_000, 30_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "u1", "fortran_order": False, "shape": (30_000,) * 2}
        )
    tifffile.imwrite(tmp_path / "a.tif", shape=(16_000, 16_000), dtype="u1")
    for name in ("a.png", "a.npy", "a.tif"):
        with pytest.raises(ValueError, match="the limit is 250,000,000"):
            read_image(tmp_path / name)


def test_an_interrupted_write_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (path := tmp_path / "a.png").write_bytes(b"old")
    monkeypatch.setattr(formats.png, "putchunk", interrupt)
    photograph(tmp_path / "source.jpg", 1)
    with pytest.raises(KeyboardInterrupt):
        write_image(path, read_image(tmp_path / "source.jpg"))
    assert path.read_bytes() == b"old"
    assert {file.name for file in tmp_path.iterdir()} == {"a.png", "source.jpg"}
