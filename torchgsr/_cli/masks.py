"""Masks as people draw and save them: as JPEG, in colour, with soft edges or on transparency."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._files.page import Page, convert_depth
from .._files.reading import read_pages
from .jobs import find_images


def find_masks(marks: Path) -> Callable[[Path], Path]:
    """From an input's name to its mask, which in a folder may have another extension."""
    if not marks.is_dir():
        return lambda _: marks
    by_stem = {file.relative_to(marks).with_suffix(""): file for file in find_images(marks)}

    def find(name: Path) -> Path:
        if (marks / name).is_file():
            return marks / name
        if name.with_suffix("") not in by_stem:
            raise ValueError(f"{marks} has no mask named {name.with_suffix('')}")
        return by_stem[name.with_suffix("")]

    return find


def read_masks(path: Path, white_is_kept: bool) -> list[NDArray[Any]]:
    """For each page, `(H, W)` and true where the image is kept."""
    masks: list[Any] = []
    for page in read_pages(path):
        white = _brightness(page) >= 0.5
        # Paint of any colour marks a hole: red on white in a mask, or on black among holes.
        masks.append(white.all(2) if white_is_kept else ~white.any(2))
    return masks


def _brightness(page: Page) -> NDArray[Any]:
    """`(H, W, C)` from 0 to 1. White is 1, 255 or the largest value, whichever the file uses."""
    values = np.atleast_3d(page.pixels).astype(np.float32)
    peak = values.max()
    values /= 1 if peak <= 1 else 255 if peak <= 255 else peak
    if page.alpha is None:
        return values
    opacity = convert_depth(page.alpha, np.float32)[..., None]
    strokes_are_bright = (values.max(2, keepdims=True) * opacity).sum() > opacity.sum() / 2
    return np.asarray(values * opacity + (1 - opacity) * (not strokes_are_bright))
