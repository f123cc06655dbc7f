"""What the formats that go through Pillow have in common, and the many that need nothing more."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from .._inputs.limits import check_size
from .._inputs.warning import warn
from .deep import deep_samples
from .embedded import clean_xmp, xmp_orientation
from .exif import take_orientation, without_pictures
from .flaws import damaged, dropping_if_damaged, warn_of
from .history import taken_from_xmp
from .page import Metadata, Page

# `Image.open` would apply Pillow's own size limit, which is below ours and is process-wide.
_OPENERS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
# The most that a format holds: dots an inch, or else bytes.
_LIMITS = {
    "JPEG": {"dpi": 65535, "exif": 65500, "xmp": 65500, "icc_profile": 255 * 65519},
    "BMP": {"dpi": 54_000_000},
}
_NAMES = {"dpi": "resolution", "exif": "EXIF", "xmp": "XMP", "icc_profile": "colour profile"}
# Not those that Pillow only identifies, or hands to another program.
_OTHERS = "AVIF GIF PPM JPEG2000 PCX QOI SGI PSD DDS ICO SUN XBM XPM TGA"
# Headers of colour with more than 8 bits, of which Pillow gives only 8.
_DEEP = re.compile(rb"av1C\x81.[\x40-\x7f\xc0-\xff]|\A\x01\xda.\x02", re.DOTALL)
_EXIF_ITEM, _LONGEST_HEAD = re.compile(rb"(infe.{8,10})Exif", re.DOTALL), 2**16
_COLOURS = re.compile(rb"colrnclx(..)(..)", re.DOTALL)  # AVIF's primaries and transfer function.


def load(file: BinaryIO, kind: str) -> Image.Image:
    return _decoded(_OPENERS[kind](file))


def _decoded(image: Image.Image) -> Image.Image:
    check_size(image.height, image.width, len(image.getbands()))
    if getattr(image, "n_frames", 1) > 1 and image.format != "PSD":
        warn("only the first frame of this animation is read")
    image.load()
    return image


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """Through the file's own profile to sRGB, if it has a usable one."""
    if profile:
        from PIL import ImageCms

        with suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            rgb = ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
            return rgb or image
    return image.convert("RGB")


def plain_samples(image: Image.Image) -> np.ndarray:
    """Grey or RGB, with alpha after it if the image has any transparency."""
    if image.mode == "CMYK":
        return np.asarray(cmyk_to_rgb(image, image.info.pop("icc_profile", None)))
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    samples = np.asarray(image.convert(mode))
    if image.mode == "P" and (samples[..., :3] == samples[..., :1]).all():  # A grey palette.
        return samples[..., [0, 3]] if mode == "RGBA" else samples[..., 0]
    return samples


def as_page(
    samples: np.ndarray, info: dict[Any, Any], lost: Sequence[str] = (), is_upright: bool = False
) -> Page:
    """Join decoded samples with their metadata, given under Pillow's keys."""
    metadata, orientation = Metadata(lost=list(lost)), None
    if info.get("icc_profile"):
        metadata["icc_profile"] = info["icc_profile"]
    if info.get("exif"):
        with dropping_if_damaged("EXIF", metadata["lost"]):
            orientation, metadata["exif"] = take_orientation(without_pictures(info["exif"]))
    if info.get("xmp"):
        with dropping_if_damaged("XMP", metadata["lost"]):
            orientation = orientation or xmp_orientation(info["xmp"])
            metadata |= taken_from_xmp(clean_xmp(info["xmp"]))
    with dropping_if_damaged("resolution", metadata["lost"]):
        if all(0 < float(value) < math.inf for value in info.get("dpi", [0])):
            metadata["dpi"] = tuple(map(float, info["dpi"]))
    if info.get("coding"):
        metadata["coding"] = info["coding"]
    page = Page(samples, metadata=metadata)
    page = page.split_alpha() if page.channels in (2, 4) else page
    return page if is_upright else page.upright(orientation)


def read(file: BinaryIO, kind: str) -> list[Page]:
    image = load(file, kind)
    return [as_page(plain_samples(image), image.info)]


def _opened(file: BinaryIO, lost: list[str]) -> Image.Image:
    """libavif refuses a whole file for its EXIF, so on a second attempt that is hidden."""
    Image.init()
    formats = [name for name in _OTHERS.split() if name in Image.OPEN]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            return Image.open(file, formats=formats)
        except (ValueError, Image.UnidentifiedImageError):
            file.seek(0)
            if not _EXIF_ITEM.search(file.read(_LONGEST_HEAD)):
                raise
        file.seek(0)
        lost.append(damaged("EXIF"))
        return Image.open(io.BytesIO(_EXIF_ITEM.sub(rb"\1skip", file.read(), 1)), formats=formats)


def read_other(file: BinaryIO) -> list[Page]:
    head, lost = file.read(4096), list[str]()
    try:
        opened = _opened(file, lost)
    except Image.UnidentifiedImageError:
        raise ValueError("it is not a PNG, JPEG, TIFF or any other known kind of image") from None
    except Image.DecompressionBombError as error:
        raise ValueError(
            "it has more pixels than Pillow reads; convert it to PNG or TIFF"
        ) from error
    if (deep := deep_samples(file, opened)) is not None:
        return [as_page(deep, opened.info)]
    image = _decoded(opened)
    if image.mode[0] in "IF":
        samples = np.asarray(image)
        return [as_page(samples if image.mode == "F" else samples.astype(np.uint16), image.info)]
    if _DEEP.search(head):
        warn("only 8 of its bits are read; convert it to a 16-bit PNG or TIFF")
    page = as_page(plain_samples(image), image.info, lost)
    if image.format == "AVIF" and (found := _COLOURS.search(head)):
        note_lost_colours(page, *map(int.from_bytes, found.groups()))
    return [page]


def note_lost_colours(page: Page, primaries: int, transfer: int) -> None:
    """The codes are those of ITU-T H.273. Every format is taken to be sRGB without them."""
    is_usual = primaries in (1, 2) and transfer in (1, 2, 6, 13, 14, 15)
    if not (is_usual or "icc_profile" in page.metadata):
        page.metadata["lost"].append("the wide-gamut or HDR colour description")


def write(file: BinaryIO, pages: Sequence[Page], kind: str, **options: Any) -> None:
    metadata = {key: value for key, value in pages[0].metadata.items() if key in _NAMES}
    lost = []
    for key, limit in _LIMITS.get(kind, {}).items():
        if key in metadata and (max if key == "dpi" else len)(metadata[key]) > limit:
            lost.append(
                f"the {_NAMES[key]}, which is too {'high' if key == 'dpi' else 'long'} for {kind}"
            )
            del metadata[key]
    warn_of(lost)
    Image.fromarray(pages[0].samples()).save(file, kind, **metadata, **options)
