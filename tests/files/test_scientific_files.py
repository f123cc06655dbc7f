"""Scientific files keep their meaning, and no failure costs a file."""

import gzip
import struct
import zlib
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from astropy.io import fits
from helpers import blobs, noisy
from PIL import Image

import torchgsr
from torchgsr._files.formats import WRITABLE
from torchgsr.io import read_image, write_image

CLEAN = blobs(6, 24, 28).numpy()
NOISY = noisy(torch.tensor(CLEAN)).numpy()
FAST, COPY = " --preset fast --sigma 0.1", " --sigma 0"


def volume(array):
    return torchgsr.denoise_volume(array, 0.1, preset="fast")


@pytest.mark.parametrize("suffix", WRITABLE)
def test_a_full_disk_never_replaces_a_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")  # Windows has none.
    (path := tmp_path / f"a{suffix}").write_bytes(b"old")
    image, limits = (
        np.random.default_rng(0).integers(0, 255, (60, 80), "u1"),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    write_image(tmp_path / f"whole{suffix}", image)
    resource.setrlimit(
        resource.RLIMIT_FSIZE, ((tmp_path / f"whole{suffix}").stat().st_size - 9, limits[1])
    )
    try:
        with pytest.raises(OSError, match="too large"):
            write_image(path, image)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == b"old"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz", ".fz", ".nii", ".nii.gz"])
def test_packed_files_round_trip_and_cut_ones_are_errors(tmp_path, suffix):
    image = torch.tensor(NOISY)[:, None]
    write_image(path := tmp_path / f"a{suffix}", image)
    assert read_image(path).equal(image)
    data = path.read_bytes()
    path.write_bytes(data[: len(data) * 2 // 3])
    with pytest.raises(ValueError, match="truncated"):
        read_image(path)


def test_a_header_that_claims_more_than_the_file_holds(tmp_path):
    header = nibabel.Nifti1Header()
    header.set_data_shape((900, 900, 900))
    header["vox_offset"] = 352
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    with pytest.raises(ValueError, match="truncated"):
        read_image(tmp_path / "a.nii.gz")


def test_only_the_pictures_of_a_fits_are_filtered(run):
    names = "SCI", "PIXELDQ", "var_rnoise", "WCSDVARR", "MYSTERY"
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(NOISY[0], name=n) for n in names)]).writeto(
        "a.fits"
    )
    assert "MYSTERY" in run("denoise a.fits -o b.fits" + FAST)
    assert [np.array_equal(fits.getdata("b.fits", n), NOISY[0]) for n in names] == [
        False,
        *[True] * 4,
    ]
    data = Path("a.fits").read_bytes()
    Path("cut.fits").write_bytes(data[: data.rindex(b"XTENSION") + 500])
    assert "truncated" in run("denoise cut.fits -o c.fits" + FAST, 1)


def test_fits_is_upright_and_in_colour_and_a_new_size_drops_its_place(run):
    picture = np.uint8(255 * CLEAN[:3].transpose(1, 2, 0))
    Image.fromarray(picture).save("a.png")
    run("denoise a.png -o b.fits" + COPY), run("denoise b.fits -o c.png" + COPY)
    assert np.array_equal(fits.getdata("b.fits"), picture[::-1].transpose(2, 0, 1))
    assert np.array_equal(Image.open("c.png"), picture)
    fits.setval("b.fits", "CRPIX1", value=3.0)
    with pytest.warns(UserWarning, match="place on the sky"):
        write_image("d.fits", (image := read_image("b.fits"))[:, ::2], like=image)
    assert "CRPIX1" not in fits.getheader("d.fits")


@pytest.mark.parametrize(
    ("kind", "name"), [(nibabel.Nifti1Image, "a.nii"), (nibabel.Nifti1Pair, "a.hdr")]
)
def test_scaled_nifti_keeps_its_scale_and_its_zeros(run, kind, name):
    raw = np.int16(1000 * NOISY)
    raw[:, :8] = 0
    (image := kind(raw.T, np.diag([2.0, 3, 4, 1]))).header.set_slope_inter(2.5, 0)
    nibabel.save(image, name)
    run(f"denoise {name} -o b.nii --stack depth --sigma 250 --preset fast")
    result = nibabel.load("b.nii")
    assert (result.dataobj.slope, result.dataobj.inter, result.get_data_dtype()) == (2.5, 0, "i2")
    assert np.array_equal(result.affine, image.affine)
    assert not result.get_fdata()[:, :8].any()
    assert np.std(result.get_fdata().T[:, 8:] / 2500 - CLEAN[:, 8:]) < 0.06


def test_nan_outside_the_brain_stays_nan(run):
    values = NOISY.copy()
    values[:, :5] = np.nan
    nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4)), "a.nii")
    run("denoise a.nii -o b.nii --stack depth" + FAST)
    for result in (
        nibabel.load("b.nii").get_fdata().T,
        volume(values),
        volume(read_image("a.nii"))[:, 0],
    ):
        assert np.array_equal(np.isnan(np.asarray(result)), np.isnan(values))
        assert np.nanstd(np.asarray(result) - CLEAN) < 0.06


def test_a_series_and_a_plain_volume_are_stacked_as_in_python(run):
    series = noisy(torch.tensor(CLEAN)[..., None] * torch.linspace(1, 2, 9)).numpy()
    nibabel.save(nibabel.Nifti1Image(series.transpose(2, 1, 0, 3), np.eye(4)), "a.nii")
    np.save("a.npy", NOISY)
    for name in "a.nii", "a.npy":
        run(f"denoise {name} -o out/{name} --stack depth" + FAST)
    np.testing.assert_allclose(
        nibabel.load("out/a.nii").get_fdata().transpose(2, 1, 0, 3), volume(series), atol=1e-3
    )
    np.testing.assert_allclose(np.load("out/a.npy"), volume(NOISY), atol=1e-3)
    with pytest.warns(UserWarning, match="channel_axis=1"):
        volume(torch.tensor(NOISY)[:, None])


def test_interleaved_ome_positions(run):
    planes = "".join(
        f'<Image ID="Image:{p}"><Pixels DimensionOrder="XYCZT" SizeX="28" '
        'SizeY="24" SizeC="1" SizeZ="6" SizeT="1">'
        + "".join(f'<TiffData FirstZ="{z}" IFD="{2 * z + p}"/>' for z in range(6))
        + "</Pixels></Image>"
        for p in range(2)
    )
    pages = np.stack([NOISY, NOISY[:, ::-1]], 1).reshape(12, 24, 28)
    tifffile.imwrite("a.tif", pages, description=f"<OME>{planes}</OME>", metadata=None, ome=False)
    run("denoise a.tif -o b.tif --stack depth" + FAST)
    np.testing.assert_allclose(
        tifffile.imread("b.tif", key=range(0, 12, 2)), volume(NOISY), atol=1e-3
    )


DEEP = np.uint16(4000 * CLEAN[:3].transpose(1, 2, 0))


@pytest.mark.parametrize(
    ("name", "values", "encode"),
    [
        ("a.pgm", DEEP[..., 0], lambda v: b"P5 28 24 #bits\n4095\n" + v.astype(">u2").tobytes()),
        ("a.ppm", DEEP, lambda v: b"P3 28 24 4095\n" + " ".join(map(str, v.flat)).encode()),
        ("a.jp2", DEEP, lambda v: imagecodecs.jpeg2k_encode(v, level=0, bitspersample=12)),
        ("b.jp2", np.int16(DEEP[..., 0]) - 900, lambda v: imagecodecs.jpeg2k_encode(v, level=0)),
    ],
)
def test_deep_and_signed_numbers_keep_their_values(tmp_path, name, values, encode):
    (tmp_path / name).write_bytes(encode(np.ascontiguousarray(values)))
    assert np.array_equal(read_image(tmp_path / name).permute(1, 2, 0), np.atleast_3d(values))


def test_premultiplied_heic_and_hdr_avif(run):
    pillow_heif.from_bytes("RGBa", (64, 64), bytes([60, 60, 60, 128]) * 64**2).save(
        "a.heic", quality=-1
    )
    assert int(read_image("a.heic")[0, 9, 9]) == pytest.approx(120, abs=3)
    Path("a.avif").write_bytes(imagecodecs.avif_encode(np.uint8(DEEP // 16).copy(), transfer=18))
    assert "HDR colour" in run("denoise a.avif -o b.png" + COPY)


def test_tiffs_with_a_padded_strip_or_stale_statistics(run):
    values = np.uint8(255 * CLEAN[0])
    notes = (
        '<GDALMetadata><Item name="STATISTICS_MEAN">3</Item><Item name="A">b</Item></GDALMetadata>'
    )
    strips = (zlib.compress(values[row : row + 8].tobytes()) for row in (0, 8, 16))
    options = {"rowsperstrip": 8, "compression": "zlib", "extratags": [(42112, "s", 0, notes)]}
    tifffile.imwrite("a.tif", strips, shape=(20, 28), dtype="u1", **options)
    run("denoise a.tif -o b.tif" + COPY)
    assert np.array_equal(tifffile.imread("b.tif"), values[:20])
    assert b"STATISTICS" not in (data := Path("b.tif").read_bytes()) and b'name="A"' in data


def test_a_folder_of_dicom_gets_advice(run):
    Path("in").mkdir()
    Path("in/IM0001").write_bytes(struct.pack("128x4s99x", b"DICM"))
    assert "large-data.md" in run("denoise in -o out", 1)
