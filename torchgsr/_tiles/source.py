"""Anything that can be sliced, seen as `(D, H, W, C)` whatever its own axes are."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.axes import find_axes
from .._inputs.axis_names import axes_by_name, kinds_of_axes, warn_if_stack
from .._inputs.limits import check_size
from .._measure.sampling import joined, sample_parts
from .libraries import bare, dtype_of
from .no_data import NoData
from .tiling import Box

ORDER = "DHWC"


@dataclass(frozen=True)
class Source:
    array: Any
    axes: str  # A letter of `ORDER` for each of its axes, or "-" for one that is held fixed.
    content: str
    dtype: np.dtype[Any]  # Of what is read.
    no_data: NoData | None = None
    fixed: tuple[int, ...] = ()  # The index along each axis that is held fixed.

    @classmethod
    def of(cls, image: Any, content: str, channel_axis: int | None) -> "Source":
        """Its axes go by their names, or else by NumPy's convention, with channels last."""
        array, shape, kinds = bare(image), tuple(image.shape), kinds_of_axes(image)
        if not all(side > 0 for side in shape):  # Dask gives NaN for what it does not know.
            raise ValueError(
                f"the {content} is empty, or its size is unknown: it has shape {shape}"
            )
        axes: str = find_axes(shape, False, content, channel_axis, check=not kinds)
        axes = axes_by_name(kinds, axes, content, channel_axis) if kinds else axes
        if content == "image" and channel_axis is None:
            warn_if_stack(kinds, axes, shape)
        check_size(1, 1, shape[axes.index("C")] if "C" in axes else 1)
        if (dtype := dtype_of(array)).kind not in "biufc":
            raise TypeError(f"the {content} must hold numbers, got dtype {dtype}")
        return cls(array, axes, content, dtype, NoData.of(image))

    @property
    def size(self) -> tuple[int, ...]:
        lengths = dict(zip(self.axes, self.array.shape, strict=True))
        return tuple(lengths.get(axis, 1) for axis in ORDER[:3])

    @property
    def channels(self) -> int:
        return int(self.array.shape[self.axes.index("C")]) if "C" in self.axes else 1

    def index(self, box: Box) -> tuple[Any, ...]:
        parts, fixed = dict(zip(ORDER, (*box, slice(None)), strict=True)), iter(self.fixed)
        return tuple(parts[axis] if axis in parts else next(fixed) for axis in self.axes)

    def in_order(self, values: Any) -> Any:
        """From what the array gives to `(D, H, W, C)`. It works on Dask's arrays too."""
        axes = self.axes.replace("-", "")
        values = values.transpose([axes.index(axis) for axis in ORDER if axis in axes])
        return values[tuple(slice(None) if axis in axes else None for axis in ORDER)]

    def as_stored(self, values: Any) -> Any:
        """The inverse of `in_order`."""
        axes = self.axes.replace("-", "")
        present = [axis for axis in ORDER if axis in axes]
        values = values[tuple(slice(None) if axis in axes else 0 for axis in ORDER)]
        return values.transpose([present.index(axis) for axis in axes])

    def read(self, box: Box) -> np.ndarray:
        values = self.array[index := self.index(box)]
        values = values if np.ma.isMaskedArray(values) else np.asarray(values)
        if self.no_data:
            values = self.no_data.masked(values, index, self.array.shape)
        return self.in_order(values)  # type: ignore[no-any-return]

    def write(self, box: Box, values: np.ndarray) -> None:
        self.array[self.index(box)] = self.as_stored(values)

    def sample(self) -> np.ndarray:
        def concatenate(pieces: list[np.ndarray], axis: int) -> np.ndarray:
            join = np.ma.concatenate if any(map(np.ma.isMaskedArray, pieces)) else np.concatenate
            return join(pieces, axis)  # type: ignore[no-any-return]

        parts = sample_parts(self.size, self.channels)
        # A view would keep all that was read with it.
        return joined(parts, lambda box: self.read(box).copy(), concatenate)
