"""JPEG, WebP, BMP and the common part of PNG, through Pillow."""

import io
import warnings
from contextlib import suppress
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from .._inputs.limits import check_size
from .exif import take_orientation
from .page import Metadata, Page

# `Image.open` would apply Pillow's own size limit, which is below ours and is process-wide.
_OPENERS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
}
_KEPT = "icc_profile", "exif", "dpi"
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WebP": {"lossless": True, "exact": True},
    "BMP": {},
}


def load(file: BinaryIO, kind: str) -> Image.Image:
    image = _OPENERS[kind](file)
    check_size(image.height, image.width, len(image.getbands()))
    if getattr(image, "n_frames", 1) > 1:
        warnings.warn("only the first frame of this animation is read", stacklevel=2)
    image.load()
    return image


def cmyk_to_rgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """Through the file's own profile to sRGB, if it has a usable one."""
    if profile:
        from PIL import ImageCms

        with suppress(ImageCms.PyCMSError):
            srgb = ImageCms.createProfile("sRGB")
            return (
                ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
                or image
            )
    return image.convert("RGB")


def plain_samples(image: Image.Image) -> NDArray[Any]:
    """Grey or RGB, with alpha after it if the image has any transparency."""
    if image.mode == "CMYK":
        return np.asarray(cmyk_to_rgb(image, image.info.pop("icc_profile", None)))
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    samples = np.asarray(image.convert(mode))
    if image.mode == "P" and (samples[..., :3] == samples[..., :1]).all():  # A grey palette.
        return samples[..., [0, 3]] if mode == "RGBA" else samples[..., 0]
    return samples


def as_page(samples: NDArray[Any], image: Image.Image) -> Page:
    """Join decoded samples with the metadata of the image that they came from."""
    metadata: Metadata = {}
    orientation = None
    if image.info.get("icc_profile"):
        metadata["icc_profile"] = image.info["icc_profile"]
    if image.info.get("exif"):
        orientation, metadata["exif"] = take_orientation(image.info["exif"])
    if min(image.info.get("dpi", [0])) > 0:
        metadata["dpi"] = tuple(map(float, image.info["dpi"]))
    page = Page(samples, metadata=metadata)
    return (page.split_alpha() if page.channels in (2, 4) else page).upright(orientation)


def read(file: BinaryIO, kind: str) -> list[Page]:
    image = load(file, kind)
    return [as_page(plain_samples(image), image)]


def write(file: BinaryIO, pages: list[Page], kind: str) -> None:
    metadata = {key: value for key, value in pages[0].metadata.items() if key in _KEPT}
    Image.fromarray(pages[0].samples()).save(file, kind, **metadata, **_OPTIONS[kind])
