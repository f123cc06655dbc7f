"""Fitting pages to a format, and writing them all or not at all."""

import os
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .formats import Format, format_of_name
from .page import Page, convert_depth


def check_writable(path: Path, pages: list[Page]) -> Format:
    """The format for `path`, unless it cannot hold these pages at all."""
    kind, first = format_of_name(path), pages[0]
    if kind.bits is not None and len(pages) > 1:
        problem = f"{len(pages)} pages"
    elif kind.bits is not None and first.channels not in (1, 3):
        problem = f"{first.channels} channels"
    elif max(first.pixels.shape[:2]) > kind.longest_side:
        problem = f"a side over {kind.longest_side} pixels"
    elif kind.name == "NumPy" and len({page.pixels.shape for page in pages}) > 1:
        problem = "pages of different sizes"
    else:
        return kind
    raise ValueError(f"cannot write {path}: {kind.name} cannot hold {problem}; use .tif")


def _fit(page: Page, kind: Format, path: Path) -> Page:
    """Give up what the format cannot hold, with a warning."""
    dtype = page.pixels.dtype
    if page.alpha is not None and not kind.has_alpha:
        warnings.warn(f"{path} loses the alpha channel; use .png or .tif", stacklevel=4)
        page = replace(page, alpha=None)
    if kind.bits is not None:
        bits = 8 if dtype.itemsize == 1 else kind.bits
        if dtype.kind not in "bu" or 8 * dtype.itemsize > bits:
            scale = "0 to 1" if dtype.kind == "f" else f"0 to {min(np.iinfo(dtype).max, 65535)}"
            warnings.warn(
                f"{path} loses depth: {dtype.name} values from {scale} are stored in {bits} bits, "
                "and others saturate; use .tif or .npy",
                stacklevel=4,
            )
        dtype = np.dtype(f"uint{bits}")
    alpha = None if page.alpha is None else convert_depth(page.alpha, dtype)
    return replace(page, pixels=convert_depth(page.pixels, dtype), alpha=alpha)


@contextmanager
def _atomically(path: Path) -> Iterator[BinaryIO]:
    draft = path.with_name(f".torchgsr-{secrets.token_hex(8)}.part")
    try:
        with draft.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_pages(path: Path, pages: list[Page]) -> None:
    kind = check_writable(path, pages)
    fitted = []
    for page in pages:
        fitted.append(_fit(page, kind, path))
    path.parent.mkdir(parents=True, exist_ok=True)
    with _atomically(path) as file:
        kind.write(file, fitted)
