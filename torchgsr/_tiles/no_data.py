"""What a library means by no data: chunks that were never written, or a stated fill value."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .libraries import bare, is_dask, is_of, is_xarray, stored_arrays

_STATED = "_FillValue", "missing_value"  # Attributes in xarray, unless it has made those NaN.


@dataclass(frozen=True)
class NoData:
    value: Any
    # With these, only a chunk that holds nothing else counts. Zarr does not even store such a one.
    stored: Any = None
    chunks: tuple[int, ...] = ()

    @classmethod
    def of(cls, array: Any) -> "NoData | None":
        if is_xarray(array) and (names := [name for name in _STATED if name in array.attrs]):
            return cls(np.ravel(array.attrs[names[0]])[0])
        stored: Any = next(iter(stored_arrays(array)), None)
        if is_of(stored, "zarr", "Array"):
            value, chunks = stored.fill_value, stored.chunks
        elif is_of(stored, "h5py", "Dataset"):
            value, chunks = stored.fillvalue, stored.chunks
        elif is_of(stored, "tensorstore", "TensorStore"):
            value, chunks = stored.fill_value, stored.chunk_layout.read_chunk.shape
        else:
            return None
        # Where in the stored array a slice lies is not known, but Dask's blocks follow the chunks.
        is_usable = tuple(stored.shape) == tuple(array.shape) or is_dask(bare(array))
        return cls(value or 0, stored, chunks) if is_usable and chunks and all(chunks) else None

    def is_unwritten(self, chunk: tuple[int, ...]) -> bool:
        """By its number along each axis."""
        sides = zip(chunk, self.chunks, self.stored.shape, strict=True)
        box = tuple(slice(n * side, min((n + 1) * side, length)) for n, side, length in sides)
        return bool((np.asarray(self.stored[box]) == self.value).all())

    def masked(self, values: np.ndarray, index: tuple[Any, ...], shape: Any) -> np.ndarray:
        """`values` are `index` of an array of this `shape`. They stay plain if all are data."""
        mask = np.asarray(values == self.value)
        if self.stored is not None and tuple(self.stored.shape) != tuple(shape):
            mask &= mask.all()
        elif self.stored is not None and mask.any():
            axes = zip(index, self.chunks, shape, strict=True)
            for parts in product(*(_chunks_touched(*axis) for axis in axes)):
                own = mask[tuple(part for _, part in parts if part is not None)]
                own &= own.all() and self.is_unwritten(tuple(number for number, _ in parts))
        return np.ma.MaskedArray(values, mask) if mask.any() else values

    def masked_block(self, block: np.ndarray, block_info: Any = None) -> np.ndarray:
        """For Dask's `map_blocks`."""
        index = tuple(slice(*ends) for ends in block_info[0]["array-location"])
        return self.masked(block, index, block_info[0]["shape"])


def _chunks_touched(index: int | slice, side: int, length: int) -> list[tuple[int, slice | None]]:
    """Along one axis, each chunk's number, and where it lies in what was read."""
    if not isinstance(index, slice):
        return [(index // side, None)]
    start, stop, _ = index.indices(length)
    numbers = range(start // side, (stop - 1) // side + 1)
    return [(n, slice(max(n * side - start, 0), (n + 1) * side - start)) for n in numbers]
