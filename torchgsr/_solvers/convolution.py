"""Saved `Blur` and `Downsample` operators may name their convolution by this path."""

from ..ops._convolution import Convolution

__all__ = ["Convolution"]
