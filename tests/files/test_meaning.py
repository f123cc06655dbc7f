"""Pixels mean the same after a copy as before, and what is said of them survives or is mourned."""

import io
import struct
import warnings

import imagecodecs
import nibabel
import numpy as np
import pillow_heif
import png
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin
from skimage.color import lab2rgb

from torchgsr.io import read_image, write_image

RGB = np.random.default_rng(1).integers(0, 256, (16, 20, 3), np.uint8)
GREY = RGB[..., 0].copy()
STACK = np.stack([GREY + n for n in range(5)])


@pytest.fixture(autouse=True)
def quietly_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=UserWarning):
        yield


def copy(source, target):
    write_image(target, read_image(source))
    return target


def test_lab():
    lab = np.dstack([GREY // 2 + 60, RGB[..., 1:] // 8 - np.uint8(16)])
    tifffile.imwrite("a.tif", lab, photometric="cielab")
    expected = 255 * lab2rgb(np.dstack([lab[..., 0] / 2.55, lab[..., 1:].view(np.int8)]))
    assert np.abs(tifffile.imread(copy("a.tif", "b.tif")) - expected).mean() < 2


@pytest.mark.parametrize("values", [GREY, GREY / np.float32(255), GREY.astype("i2")])
def test_min_is_white(values):
    tifffile.imwrite("a.tif", values, photometric="miniswhite")
    with tifffile.TiffFile(copy("a.tif", "b.tif")) as tiff:
        assert tiff.pages.first.photometric == 0
        assert np.array_equal(tiff.asarray(), values)
    if values.dtype.kind != "i":
        with warnings.catch_warnings(action="ignore"):
            assert np.array_equal(np.asarray(Image.open(copy("a.tif", "b.bmp"))), 255 - GREY)


def test_premultiplied_alpha():
    tifffile.imwrite(
        "a.tif", np.full((4, 5, 4), [128, 64, 0, 128], "u1"), extrasamples=["assocalpha"]
    )
    assert Image.open(copy("a.tif", "b.png")).getpixel((0, 0)) == (255, 128, 0, 128)


def test_packed_12_bits():
    tifffile.imwrite("a.tif", values := np.uint16([[0, 2048, 4095, 7]] * 2), bitspersample=12)
    with tifffile.TiffFile(copy("a.tif", "b.tif")) as tiff:
        assert tiff.pages.first.bitspersample == 12
        assert np.array_equal(tiff.asarray(), values)
    assert np.asarray(Image.open(copy("a.tif", "b.png")))[0, :3].tolist() == [0, 32776, 65535]


@pytest.mark.parametrize("compression", ["group3", "group4"])
def test_fax(compression):
    Image.fromarray(GREY > 99).save("a.tif", compression=compression)
    assert np.array_equal(read_image("a.tif")[0], 255 * (GREY > 99))


@pytest.mark.parametrize("depth", [1, 2, 4])
def test_shallow_png_with_transparency(depth):
    top = 2**depth - 1
    with open("a.png", "wb") as file:
        png.Writer(2, 1, greyscale=True, bitdepth=depth, transparent=top).write(file, [[0, top]])
    assert np.asarray(Image.open(copy("a.png", "b.png"))).tolist() == [[[0, 255], [255, 0]]]


@pytest.mark.parametrize("options", [{"truncate": True}, {"volumetric": True, "tile": (16, 16)}])
def test_a_stack_stored_as_one_page(options):
    tifffile.imwrite("a.tif", STACK, photometric="minisblack", **options)
    assert np.array_equal(tifffile.imread(copy("a.tif", "b.tif")), STACK)


def test_a_raw_file_is_not_mistaken_for_its_thumbnail():
    with tifffile.TiffWriter("a.dng") as tiff:
        tiff.write(RGB[::4, ::4], subfiletype=1, subifds=1)
        tiff.write(GREY, photometric="cfa")
    with pytest.raises(ValueError, match="raw file"):
        read_image("a.dng")


def test_a_mask_page_becomes_alpha():
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(RGB, metadata=None)
        tiff.write(GREY > 99, subfiletype=4, photometric="mask", metadata=None)
    assert np.array_equal(np.asarray(Image.open(copy("a.tif", "b.png")))[..., 3] > 0, GREY > 99)


def test_a_renamed_ome_file_points_at_its_own_pixels():
    xml = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image ID="Image:0" Name="µ">'
        '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="20" '
        'SizeY="16" SizeC="1" SizeZ="5" SizeT="1"><Channel ID="Channel:0:0" SamplesPerPixel="1"/>'
        '<TiffData PlaneCount="5"><UUID FileName="a.ome.tif">urn:uuid:1</UUID></TiffData>'
        "</Pixels></Image></OME>"
    )
    tifffile.imwrite("a.ome.tif", STACK, description=xml.encode(), metadata=None, ome=False)
    image = read_image("a.ome.tif")
    write_image("b.ome.tif", image // 2, like=image)
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert (tiff.series[0].axes, 'Name="µ"' in tiff.ome_metadata) == ("ZYX", True)
        assert np.array_equal(tiff.asarray(), STACK // 2)


@pytest.mark.parametrize("byteorder", "<>")
def test_imagejs_tables_labels_and_spacing(byteorder):
    green = np.outer([0, 256, 0], range(256)).astype("u2")
    notes = {
        "axes": "ZYX",
        "spacing": 2,
        "unit": "um",
        "Labels": list("abcdé"),
        "Ranges": (0.0, 9.0),
    }
    tifffile.imwrite(
        "a.tif", STACK, imagej=True, colormap=green, metadata=notes, byteorder=byteorder
    )
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile(copy("a.tif", "b.tif")) as after:
        assert after.imagej_metadata == before.imagej_metadata
        assert np.array_equal(after.pages.first.colormap, green)
        assert np.array_equal(after.asarray(), STACK)


def test_tags_that_we_do_not_know_are_carried_or_mourned():
    tags = [
        (33550, "d", 3, (30, 30, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
        (65001, "s", 0, "Zoë".encode()),
    ]
    tifffile.imwrite("a.tif", GREY, extratags=tags)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile(copy("a.tif", "b.tif")) as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        assert after.pages.first.tags[65001].value == "Zoë"
    with pytest.warns(UserWarning, match="loses the TIFF tags"):
        copy("a.tif", "b.png")


def test_png_chunks():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", struct.pack(">I", 100000))
    chunks.add_itxt("Title", "写真")
    Image.fromarray(RGB).save("a.png", pnginfo=chunks)
    assert Image.open(copy("a.png", "b.png")).info == {"gamma": 1, "Title": "写真"}
    with pytest.warns(UserWarning, match="gAMA"):
        copy("a.png", "b.jpg")
    chunks.add_text("notes", "x" * 1_100_000, zip=True)
    Image.fromarray(RGB[:1, :1]).save("a.png", pnginfo=chunks)
    assert np.array_equal(read_image(copy("a.png", "b.png")).flatten(), RGB[0, 0])


def test_captions_and_text_that_is_not_ascii():
    exif = Image.Exif()
    exif[33432], exif[270] = "© Zoë".encode(), "Café".encode()
    Image.fromarray(RGB).save("a.jpg", exif=exif, comment="Grüße")
    assert Image.open(copy("a.jpg", "b.jpg")).info["comment"] == "Grüße".encode()
    with pytest.warns(UserWarning, match="JPEG comments"):
        copy("a.jpg", "b.tif")
    with tifffile.TiffFile("b.tif") as tiff:
        assert [tiff.pages.first.tags[code].value for code in (33432, 270)] == ["© Zoë", "Café"]
    assert "© Zoë".encode() in Image.open(copy("b.tif", "c.png")).info["exif"]


def test_orientation_in_xmp_or_in_png_text_is_applied_once():
    Image.fromarray(RGB).save("a.webp", lossless=True, xmp=b'<x tiff:Orientation="6"/>')
    exif, chunks = Image.Exif(), PngImagePlugin.PngInfo()
    exif[274] = 6
    chunks.add_text(
        "Raw profile type exif", f"\nexif\n{len(exif.tobytes())}\n{exif.tobytes().hex()}\n"
    )
    Image.fromarray(RGB).save("a.png", pnginfo=chunks)
    for name in "a.webp", "a.png":
        assert np.array_equal(read_image(copy(name, "b.png")).permute(1, 2, 0), np.rot90(RGB, -1))


def test_no_old_thumbnail_stays():
    Image.fromarray(RGB).save(file := io.BytesIO(), "JPEG")
    small = file.getvalue()
    directories = struct.pack(
        "<HHHIII" + "HHHIIHHIII", 1, 274, 3, 1, 1, 26, 2, 513, 4, 1, 56, 514, 4, 1, len(small), 0
    )
    blocks = b"Photoshop 3.0\0" + b"8BIM\x04\x0c\0\0" + struct.pack(">I", 6) + b"secret"
    Image.fromarray(RGB).save(
        "a.jpg",
        exif=b"Exif\0\0II*\0\x08\0\0\0" + directories + small,
        xmp=b"<x><xmp:Thumbnails>secret</xmp:Thumbnails></x>",
        extra=b"\xff\xed" + struct.pack(">H", len(blocks) + 2) + blocks,
    )
    with open(copy("a.jpg", "b.jpg"), "rb") as file:
        written = file.read()
    assert small[-200:] not in written
    assert b"secret" not in written


@pytest.mark.parametrize("suffix", ["gif", "pgm", "ppm", "avif", "jp2", "tga", "qoi"])
def test_what_pillow_reads(suffix):
    Image.fromarray(GREY if suffix in ("gif", "pgm") else RGB).save(name := f"a.{suffix}")
    expected = Image.open(name).convert("L" if suffix in ("gif", "pgm") else "RGB")
    assert np.array_equal(read_image(name).permute(1, 2, 0).squeeze(), expected)


def test_depth_that_pillow_drops_is_announced():
    with open("a.avif", "wb") as file:
        file.write(imagecodecs.avif_encode(RGB.astype("u2") * 4, bitspersample=10))
    with pytest.warns(UserWarning, match="only 8 of its bits"):
        read_image("a.avif")


def test_heic():
    pillow_heif.from_pillow(Image.fromarray(RGB)).save("a.heic", quality=-1, chroma=444)
    assert np.abs(read_image("a.heic").permute(1, 2, 0).numpy() - RGB.astype(int)).max() <= 2


@pytest.mark.parametrize("suffix", ["nii", "nii.gz"])
def test_nifti_keeps_its_affine_and_its_scaling(suffix):
    affine = np.diag([0.5, -2, 3, 1])
    image = nibabel.Nifti1Image(STACK.T.astype("i2"), affine)
    image.header.set_slope_inter(2, 10)
    image.to_filename(f"a.{suffix}")
    written = nibabel.load(copy(f"a.{suffix}", f"b.{suffix}"))
    assert np.array_equal(written.affine, affine)
    np.testing.assert_allclose(written.get_fdata(), 2.0 * STACK.T + 10, atol=0.01)


def test_fits_keeps_its_headers_and_tables():
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    primary = fits.PrimaryHDU(STACK.astype("u2") * 200, fits.Header({"OBJECT": "M31"}))
    fits.HDUList([primary, table, fits.ImageHDU(GREY, name="DQ")]).writeto("a.fits")
    assert read_image("a.fits").shape == (5, 1, 16, 20)
    assert fits.FITSDiff("a.fits", copy("a.fits", "b.fits")).identical


@pytest.mark.parametrize(
    ("head", "advice"),
    [
        (bytes(128) + b"DICM", "dcm2niix"),
        (b"ZISRAWFILE", "OME-TIFF"),
        (b"\0\0\0\x18ftypmp42", "ffmpeg"),
    ],
)
def test_other_known_formats_are_named(head, advice):
    with open("a.png", "wb") as file:
        file.write(head)
    with pytest.raises(ValueError, match=advice):
        read_image("a.png")
