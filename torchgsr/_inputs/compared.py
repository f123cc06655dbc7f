"""Images as the metrics and the plots read them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops._phase import to_complex
from .images import Batch, as_batch, check_content, content_of


def as_compared(image: Any, content: str) -> Batch:
    check_content(content)
    is_stack = content == "image" and isinstance(image, np.ndarray) and image.ndim == 4
    return as_batch(image, "volume" if is_stack else content_of(image, content))


def values_of(batch: Batch, dtype: torch.dtype) -> Tensor:
    """`(B, C, D, H, W)`, and complex if the image was."""
    pixels = batch.pixels.to(dtype)
    return to_complex(pixels) if batch.is_complex else pixels


def shape_of(batch: Batch) -> tuple[int, ...]:
    count, channels, depth, *sides = batch.pixels.shape
    return count, channels // (1 + batch.is_complex), *[depth] * (depth > 1), *sides
