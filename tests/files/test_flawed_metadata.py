"""A flaw in a file's metadata costs only that metadata, and never the pixels."""

import io
import re
import struct
import warnings
import zlib

import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from torchgsr.io import read_image, write_image

GREY = np.random.default_rng(0).integers(0, 255, (8, 9), np.uint8)
(_exif := Image.Exif()).update({271: "Maker", 34665: {34855: 100, 36867: "2020:01:01 00:00:00"}})
EXIF = _exif.tobytes()


@pytest.fixture
def copy(tmp_path):
    """Gives the path of a copy of these bytes, and its only warning."""

    def run(data, suffix, new_suffix=None):
        (source := tmp_path / f"a{suffix}").write_bytes(data)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            image = read_image(source)
            write_image(path := tmp_path / f"b{new_suffix or suffix}", image, like=image)
        texts = [str(one.message) for one in said if issubclass(one.category, UserWarning)]
        assert len(texts) <= 1
        return path, "".join(texts)

    return run


def saved(kind, **options):
    Image.fromarray(GREY).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def shown(source):
    with Image.open(source) as image:
        return np.asarray(image.convert("L"))


def patched(data, offset, new):
    return data[:offset] + new + data[offset + len(new) :]


def fits_with(card, is_extension=False):
    header = fits.Header([("OBJECT", "M31"), ("SPARE", 1)])
    units = [fits.PrimaryHDU(), fits.ImageHDU(np.int16(GREY), header)]
    units = units if is_extension else [fits.PrimaryHDU(np.int16(GREY), header)]
    fits.HDUList(units).writeto(file := io.BytesIO())
    data = file.getvalue()
    return patched(data, data.index(card[:8] if b"NAXIS" in card else b"SPARE"), card.ljust(80))


CARDS = [
    (b"OBSERVER= 'M\xfcller'", {"OBSERVER": "M?ller"}, "OBSERVER"),
    (b"NOTE    = 'a\tb' / c\0d", {"NOTE": "a b"}, ""),
    (b"HISTORY a\x02b", {}, ""),
    (b"gain    = 1.5", {"GAIN": 1.5}, ""),
    (b"GAIN    = 1.5.2", {"GAIN": "1.5.2"}, ""),
    (b"NOTE    = 'open", {"NOTE": "'open"}, ""),
    (b"GA\x01N!   = 2", {}, "card GA N!"),
    (b"CONTINUE  'alone", {}, "CONTINUE"),
    (b"BLANK   = '-7'", {}, ""),
    (b"BLANK   = 1.5", {}, "BLANK"),
    (b"BLANK   = 99999999999", {}, "BLANK"),
    (b"BZERO   = '0'", {}, ""),
    (b"EXTNAME = 5", {}, ""),
    (b"TFIELDS = 'x'", {}, "TFIELDS"),
    (b"NAXIS2  =                    8   rows", {}, ""),
]


@pytest.mark.parametrize("number", range(len(CARDS)))
def test_fits_cards(copy, number):
    card, kept, named = CARDS[number]
    suffix = (".fits", ".fits.gz", ".fz")[number % 3]
    path, said = copy(fits_with(card, is_extension=number % 2), ".fits", suffix)
    assert named in said and bool(said) == bool(named)
    with fits.open(path) as opened:
        opened.verify("exception")
        assert np.array_equal(opened[-1].data, GREY)
        assert all(opened[-1].header[k] == v for k, v in (kept | {"OBJECT": "M31"}).items())


@pytest.mark.parametrize("card", [b"BZERO   = 327?8", b"NAXIS2  = 8 0"])
def test_fits_pixels_are_never_guessed(copy, card):
    with pytest.raises(ValueError, match="cannot read"):
        copy(fits_with(card), ".fits")


@pytest.mark.parametrize(
    ("offset", "new", "named"),
    [
        (352, struct.pack("<i", 4000), "extension"),
        (352, struct.pack("<i", -1), "extension"),
        (356, struct.pack("<i", -99), ""),
        (108, struct.pack("<f", 0), ""),  # vox_offset
        (108, struct.pack("<f", np.nan), ""),
        (116, struct.pack("<f", np.inf), ""),  # scl_inter
        (80, struct.pack("<3f", 0, -1, np.nan), ""),  # pixdim
        (148, b"\xff\xfe", ""),  # descrip
        (252, struct.pack("<2h", 77, -3), ""),  # The codes of the forms.
        (252, struct.pack("<2h3f", 1, 0, 1, 1, 1), ""),
        (252, struct.pack("<2hf", 1, 0, np.nan), "qform"),
    ],
)
def test_nifti_fields(copy, offset, new, named):
    image = nibabel.Nifti1Image(GREY[..., None], np.eye(4))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"note"))
    path, said = copy(patched(image.to_bytes(), offset, new), ".nii")
    assert named in said and bool(said) == bool(named)
    assert np.array_equal(nibabel.load(path).dataobj[..., 0], GREY)
    assert (b"note" in path.read_bytes()) == (named != "extension")


@pytest.mark.parametrize(
    ("name", "content", "flip"),
    [
        (b"tEXt", b"a\0b", 1),
        (b"tRNS", b"\0\1", 1),
        (b"tRNS", b"\0", 0),
        (b"zTXt", b"a\0\0no zlib", 0),
        (b"iTXt", b"a\0\1\0\0\0no zlib", 0),
        (b"iCCP", b"a\0\0" + zlib.compress(bytes(range(200)))[:-9], 0),
        (b"pHYs", b"\1", 0),
        (b"gAMA", b"\1", 0),
        (b"eXIf", b"\1", 0),
    ],
)
def test_png_chunks(copy, name, content, flip):
    data, check = saved("PNG", dpi=(254, 254)), zlib.crc32(name + content) ^ flip
    chunk = struct.pack(">I", len(content)) + name + content + struct.pack(">I", check)
    path, said = copy(data[:33] + chunk + data[33:], ".png")
    assert name.decode().lower() in said.lower()
    with Image.open(path) as image:
        assert np.array_equal(image, GREY) and image.info == {"dpi": (254, 254)}


@pytest.mark.parametrize(
    ("code", "content", "named"),
    [
        (0xE0, b"JFIF\0", ""),
        (0xEE, b"Adobe", ""),
        (0xE1, b"Exif\0\0garbled", "EXIF"),
        (0xE1, EXIF[:-9], "EXIF"),
        (0xE1, b"Exif\0\0II*\0" + struct.pack("<IHHHIII", 8, 1, 274, 2, 1, 6, 0), ""),
        (0xE2, b"ICC_PROFILE\0", "colour profile"),
        (0xED, b"Photoshop 3.0\08BIM\4\4", "captions"),
    ],
)
def test_jpeg_segments(copy, code, content, named):
    data, segment = saved("JPEG"), struct.pack(">BBH", 255, code, len(content) + 2) + content
    path, said = copy(data[:2] + segment + data[2:], ".jpg", ".tif")
    assert named in said and bool(said) == bool(named)
    assert np.array_equal(tifffile.imread(path), shown(io.BytesIO(data)))


def test_a_webp_that_ends_in_its_exif(copy):
    path, said = copy(saved("WebP", lossless=True, exif=EXIF)[:-9], ".webp")
    assert "EXIF" in said and np.array_equal(shown(path), GREY)


def test_an_avif_with_garbled_exif(copy):
    data = saved("AVIF", exif=EXIF)
    path, said = copy(patched(data, data.index(EXIF[6:10]), b"????"), ".avif", ".png")
    assert "EXIF" in said and np.array_equal(shown(path), shown(io.BytesIO(data)))


@pytest.mark.parametrize("suffix", [".bmp", ".jpg"])
def test_a_negative_bmp_resolution(copy, suffix):
    path, said = copy(patched(saved("BMP"), 38, struct.pack("<2i", -1, -1)), ".bmp", suffix)
    assert "resolution" in said and np.abs(shown(path) - np.int16(GREY)).max() < 12


@pytest.mark.parametrize(
    ("code", "offset", "new", "named"),
    [
        (271, 2, b"\x63", "Make"),  # Its type.
        (271, 8, b"\xff" * 4, "Make"),  # Its offset.
        (274, 4, b"\2", ""),  # Its count.
        (296, 8, b"\x09", "resolution"),
        (700, 2, b"\3\0\4", ""),
        (34665, 8, b"\xff" * 4, "ExifTag"),
        (34675, 2, b"\3\0\4", ""),
    ],
)
def test_tiff_tags(copy, code, offset, new, named):
    tags = {**_exif, 274: 1, 282: 9.0, 283: 9.0, 286: 1.5, 296: 2, 700: b"<x>12</x>"}
    data = saved("TIFF", tiffinfo=tags, icc_profile=b"profile!")
    with tifffile.TiffFile(io.BytesIO(data)) as tiff:
        data = patched(data, tiff.pages[0].tags[code].offset + offset, new)
    path, said = copy(data, ".tif")
    assert named in said and bool(said) == bool(named)
    with tifffile.TiffFile(path) as tiff:
        assert np.array_equal(tiff.asarray(), GREY) and tiff.pages[0].tags[286].value == (3, 2)


@pytest.mark.parametrize(
    "text",
    [
        "ImageJ=1.5\nimages=x\nslices=y\n",
        "ImageJ=1.5\nimages=40\n",
        '{"shape": [8, ',
        '<OME><Pixels SizeZ="x" DimensionOrder="??Q"></Pixels></OME>',
        '<OME><Pixels SizeZ="99999999999"></Pixels></OME>',
    ],
)
def test_tiff_descriptions(copy, text):
    path, _ = copy(saved("TIFF", description=text), ".tif")
    assert np.array_equal(shown(path), GREY) and text.encode() in path.read_bytes()


def test_an_imagej_stack_keeps_its_planes_or_is_an_error(copy):
    stack, options = np.stack([GREY, ~GREY]), {"truncate": True, "metadata": {"axes": "ZYX"}}
    tifffile.imwrite(file := io.BytesIO(), stack, imagej=True, **options)
    path, _ = copy(re.sub(b"images=2", b"images=?", file.getvalue()), ".tif")
    assert np.array_equal(tifffile.imread(path, key=[0, 1]), stack)
    with pytest.raises(ValueError, match="ends before"):
        copy(file.getvalue()[:-9], ".tif")
