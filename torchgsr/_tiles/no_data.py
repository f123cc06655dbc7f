"""What a library means by no data: chunks that were never written, or a stated fill value."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from .libraries import bare, is_of, is_xarray, stored_arrays


@dataclass(frozen=True)
class NoData:
    value: Any
    # With these, only a chunk that holds nothing else counts. Zarr does not even store such a one.
    chunks: tuple[int, ...] | None

    @classmethod
    def of(cls, array: Any) -> "NoData | None":
        if is_xarray(array) and "_FillValue" in array.attrs:  # Once decoded, it is NaN instead.
            return cls(array.attrs["_FillValue"], None)
        stored: Any = next(iter(stored_arrays(bare(array))), None)
        if is_of(stored, "zarr", "Array"):
            return cls(stored.fill_value or 0, stored.chunks)
        if is_of(stored, "h5py", "Dataset") and stored.chunks:
            return cls(stored.fillvalue, stored.chunks)
        if is_of(stored, "tensorstore", "TensorStore") and stored.kvstore is not None:
            chunks = stored.chunk_layout.read_chunk.shape
            return cls(stored.fill_value or 0, chunks) if chunks and all(chunks) else None
        return None

    def masked(self, array: Any, index: tuple[Any, ...], values: np.ndarray) -> np.ndarray:
        """`values` are `array[index]`. They stay a plain array if all are data."""
        mask = np.asarray(values == self.value)
        if self.chunks is not None and mask.any():
            axes = zip(index, self.chunks, array.shape, strict=True)
            for parts in product(*(_parts_in_chunks(*axis) for axis in axes)):
                own = mask[tuple(inside for _, inside in parts if inside is not None)]
                chunk = tuple(whole for whole, _ in parts)
                own &= own.all() and (np.asarray(array[chunk]) == self.value).all()
        return np.ma.MaskedArray(values, mask) if mask.any() else values

    def masked_block(self, block: np.ndarray) -> np.ndarray:
        """Dask's blocks of a stored array follow its chunks."""
        mask = block == self.value
        mask &= self.chunks is None or mask.all()
        return np.ma.MaskedArray(block, mask) if mask.any() else block


def _parts_in_chunks(index: int | slice, side: int, length: int) -> list[tuple[slice, Any]]:
    """Along one axis, each chunk that `index` touches, and where that lies in what was read."""
    first, stop = index.indices(length)[:2] if isinstance(index, slice) else (index, index + 1)
    return [
        (
            slice(start, min(start + side, length)),
            slice(max(start - first, 0), start + side - first)
            if isinstance(index, slice)
            else None,
        )
        for start in range(first // side * side, stop, side)
    ]
