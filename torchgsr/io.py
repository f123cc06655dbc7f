"""Image files to tensors and back, losing nothing that the format can keep.

PNG, JPEG, TIFF, WebP, BMP and `.npy` are read and written, at 8 bits, 16 bits and as floats. So are
NIfTI and FITS, with their extras. HEIC, AVIF, GIF, PGM and more are read.
"""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._files.formats import format_of_name
from ._files.outputs import Output
from ._files.page import Page
from ._files.reading import read_pages
from ._files.writing import write_pages
from ._inputs.dtypes import as_real_tensor
from ._inputs.images import EXTRAS, FILE_NAME, as_batch, is_pil

__all__ = ["read_image", "write_image"]


def read_image(path: str | os.PathLike[str]) -> Tensor:
    """Read an image upright, in the file's own dtype. Palette, 1-bit and CMYK files are converted.

    The alpha channel, ICC profile, EXIF and resolution ride along with the tensor. `denoise`,
    `inpaint` and `restore` hand them on untouched, and `write_image` puts them back.

    Returns:
        `(C, H, W)`, or `(pages, C, H, W)` for a file with several pages.

    Examples:
        >>> image = torchgsr.io.read_image("photo.png")
        >>> len(image), image.dtype
        (3, torch.uint8)
    """
    pages = read_pages(Path(path))
    if len({(page.pixels.shape, page.pixels.dtype) for page in pages}) > 1:
        raise ValueError(
            f"the pages of {path} differ in size or depth, so they make no tensor; "
            "the command line restores such files"
        )
    stack = np.stack([np.atleast_3d(page.pixels) for page in pages]).transpose(0, 3, 1, 2)
    image = as_real_tensor(stack if len(pages) > 1 else stack[0], "the file")
    # Only tensors and built-in types, which `torch.load` accepts.
    alphas = (None if p.alpha is None else as_real_tensor(p.alpha, "alpha") for p in pages)
    extras = [(alpha, page.metadata) for alpha, page in zip(alphas, pages, strict=True)]
    setattr(image, EXTRAS, extras)
    setattr(image, FILE_NAME, Path(path).name)
    return image


def write_image(path: str | os.PathLike[str], image: Any, *, like: Tensor | None = None) -> None:
    """Write an image in the format that its name says, replacing any file there in one step.

    TIFF and `.npy` keep any dtype. The others take floats as 0 to 1 and saturate, with a warning
    when depth or alpha is lost, and take the last of two or four channels as alpha. WebP is written
    losslessly, and JPEG at quality 95.

    Args:
        path: Missing folders are made.
        image: Anything that `denoise` takes. A batch becomes the pages of one file.
        like: A tensor from `read_image` whose alpha and metadata to write. Torch's own operations,
            such as `.cuda()` or `/ 255`, drop them from `image`.

    Examples:
        >>> image = torchgsr.io.read_image("photo.png")
        >>> torchgsr.io.write_image("dark.png", image // 2, like=image)
    """
    path, pages = Path(path), [Page(pixels) for pixels in _arrays(image)]
    extras = getattr(image if like is None else like, EXTRAS, [])
    if like is not None and len(extras) != len(pages):
        raise ValueError(f"like must come straight from read_image, and have {len(pages)} page(s)")
    for number, (alpha, metadata) in enumerate(extras):
        pages[number] = _with_extras(pages[number], alpha, metadata)
    first = pages[0]
    if first.alpha is None and first.channels in (2, 4) and format_of_name(path).bits:
        pages[0] = first.split_alpha()
    write_pages(Output(path, replaces_any=True), pages)


def _arrays(image: Any) -> list[Any]:
    """Each page's pixels, channels last."""
    if is_pil(image):
        from ._files.pillow import plain_samples

        image = np.asarray(image) if image.mode[0] in "IF" else plain_samples(image.copy())
    if (batch := as_batch(image)).is_complex:
        raise TypeError("an image file holds real numbers; write the magnitude, or the two parts")
    if not len(batch.pixels):
        raise ValueError("the batch is empty, so there is nothing to write")
    if not isinstance(image, Tensor):
        return [np.moveaxis(image, 0, -1) if batch.axes == "CHW" else image]
    image = batch.axes.spread(image.detach().cpu())[:, :, 0]
    image = image.float() if image.dtype == torch.bfloat16 else image
    return list(image.permute(0, 2, 3, 1).squeeze(3).numpy())


def _with_extras(page: Page, alpha: Tensor | None, metadata: dict[str, Any]) -> Page:
    if alpha is None:
        return replace(page, metadata=metadata)
    size = page.pixels.shape[:2]
    rows, cols = (np.arange(new) * old // new for new, old in zip(size, alpha.shape, strict=True))
    return Page(page.pixels, alpha.numpy()[np.ix_(rows, cols)], metadata)  # It may be enlarged.
