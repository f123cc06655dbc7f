"""Numba kernels that work on one group in each SIMD lane, so that no step branches on the data."""
