"""What the names of an array's axes say, in xarray, Zarr, netCDF and TensorStore."""

import re
from collections.abc import Sequence
from typing import Any

from .warning import warn

_KINDS = {
    "T": r"t|times?|frames?|timepoints?",
    "C": r"c|ch|channels?|bands?|rgba?|colou?rs?|wavelengths?",
    "Z": r"z|depth|slices?|planes?|lev(el)?",
    "Y": r"y|rows?|height|lat(itude)?",
    "X": r"x|col(umn)?s?|width|lon(gitude)?",
}


def kind_of(name: object) -> str:
    """T, C, Z, Y or X, or "?" for a name that says nothing."""
    kinds = (kind for kind, names in _KINDS.items() if re.fullmatch(names, str(name).lower()))
    return next(kinds, "?")


def names_of_axes(array: Any) -> list[Any]:
    """Empty if it has none."""
    holders = (array, getattr(array, "metadata", None), getattr(array, "domain", None))
    fields = "dims", "dimensions", "dimension_names", "labels"
    for names in (getattr(holder, field, None) for holder in holders for field in fields):
        if isinstance(names, Sequence) and len(names) == len(array.shape):
            return list(names)
    return []


def kinds_of_axes(array: Any) -> str:
    """A letter of `kind_of` for each axis. Empty if no name says anything."""
    kinds = "".join(map(kind_of, names_of_axes(array)))
    return kinds if kinds.strip("?") else ""


def axes_by_name(kinds: str, layout: str, content: str, channel_axis: int | None) -> str:
    """`layout` has the letters for an array with no names. Unnamed axes take those left over."""
    found = {} if channel_axis is None else {channel_axis % len(kinds): "C"}
    wanted = {"H": "Y", "W": "X"} if {"Y", "X"} <= set(kinds) else {}
    wanted |= {"D": "TZ" if content == "video" else "ZT", "C": "CTZ"}
    for letter, fitting in wanted.items():
        places = (n for kind in fitting for n, own in enumerate(kinds) if own == kind)
        place = next((n for n in places if n not in found), None)
        if place is not None and letter in layout and letter not in found.values():
            found[place] = letter
    rest = (letter for letter in layout if letter not in found.values())
    return "".join(found.get(n) or next(rest) for n in range(len(kinds)))


def warn_if_stack(kinds: str, axes: str, shape: tuple[int, ...]) -> None:
    """For an array that is read as an image, with the letters `axes`."""
    for kind, axis, length in zip(kinds, axes, shape, strict=False):
        if kind in "TZ" and axis == "C" and length > 1:
            warn(
                "the axis of time or depth was taken for the image's channels; pass channel_axis "
                "if that is meant, or see denoise_video and denoise_volume"
            )
