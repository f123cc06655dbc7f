"""Whatever image a user passes, to a `(B, C, H, W)` float tensor and back."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .dtypes import array_to_tensor, cast_like, integer_range, to_float
from .limits import check_size

EXTRAS = "torchgsr_file"  # The attribute that carries a file's alpha and metadata on a tensor.


@dataclass(frozen=True)
class Batch:
    pixels: Tensor  # May share memory with the user's image, so it is never written to.
    data_range: float  # 1 for floats, the dtype's maximum for integers.
    give_back: Callable[[Tensor], Any]  # To the user's type, layout and dtype.


def is_pil(image: object) -> bool:
    module = sys.modules.get("PIL.Image")
    return module is not None and isinstance(image, module.Image)


def as_batch(image: Any, check_layout: bool = True) -> Batch:
    if isinstance(image, Tensor):
        return _from_tensor(image, check_layout)
    if isinstance(image, np.ndarray):
        return _from_array(image, check_layout)
    if is_pil(image):
        return _from_pil(image)
    hint = "; read a file with torchgsr.io.read_image" if isinstance(image, str) else ""
    raise TypeError(
        f"expected a tensor, a NumPy array or a PIL image, got {type(image).__name__}{hint}"
    )


def _looks_transposed(channels: int, height: int, width: int) -> bool:
    return width in (1, 3, 4) and channels > 4 and height > 4


def _check_shape(shape: Sequence[int]) -> None:
    channels, height, width = (1, *shape)[-3:]
    if 0 in (channels, height, width):
        raise ValueError(f"the image is empty: {channels} channels of {height}×{width} pixels")
    check_size(height, width, channels)


def _from_tensor(image: Tensor, check_layout: bool) -> Batch:
    shape = tuple(image.shape)
    if image.is_complex() or image.is_quantized or image.layout != torch.strided:
        raise TypeError(
            f"expected a dense tensor of real numbers, got {image.dtype}, {image.layout}"
        )
    if image.ndim not in (2, 3, 4):
        raise ValueError(
            f"expected a tensor of shape (H, W), (C, H, W) or (B, C, H, W), got {shape}"
        )
    if check_layout and image.ndim > 2 and _looks_transposed(*shape[-3:]):
        order = "2, 0, 1" if image.ndim == 3 else "0, 3, 1, 2"
        raise ValueError(
            f"a tensor of shape {shape} seems to have its channels last, but tensors are "
            f"(C, H, W); pass image.permute({order})"
        )
    _check_shape(shape)
    is_tv_tensor = type(image).__module__.startswith("torchvision")
    plain = image.as_subclass(Tensor) if is_tv_tensor else image
    pixels = to_float(plain)[(None,) * (4 - image.ndim)].contiguous()

    def give_back(result: Tensor) -> Tensor:
        converted = cast_like(result, image.dtype)
        if image.dtype in (torch.int64, torch.uint64) and result.shape == pixels.shape:
            # Even float64 cannot hold every such integer, so copy the unchanged ones.
            kept = plain.view(torch.int64), converted.view(torch.int64)
            converted = torch.where(result == pixels, *kept).view(image.dtype)
        converted = converted[(0,) * (4 - image.ndim)]
        if hasattr(image, EXTRAS):
            setattr(converted, EXTRAS, getattr(image, EXTRAS))
        return converted.as_subclass(type(image)) if is_tv_tensor else converted

    data_range = 1 if image.is_floating_point() else integer_range(image.dtype)[1]
    return Batch(pixels, float(data_range), give_back)


def _from_array(image: np.ndarray, check_layout: bool) -> Batch:
    if image.ndim not in (2, 3):
        raise ValueError(
            f"expected an array of shape (H, W) or (H, W, C), got {image.shape}; "
            "pass a batch as a (B, C, H, W) tensor"
        )
    if check_layout and image.ndim == 3 and image.shape[0] == 3 and min(image.shape[1:]) > 31:
        raise ValueError(
            f"an array of shape {image.shape} seems to have its channels first, but arrays are "
            "(H, W, C); pass image.transpose(1, 2, 0)"
        )
    planes = image if image.ndim == 2 else image.transpose(2, 0, 1)
    _check_shape(planes.shape)
    batch = _from_tensor(array_to_tensor(planes, "the image"), check_layout=False)

    def give_back(result: Tensor) -> np.ndarray:
        array = batch.give_back(result).detach().numpy()
        array = array if image.ndim == 2 else array.transpose(1, 2, 0)
        return np.ascontiguousarray(array, dtype=image.dtype)

    return replace(batch, give_back=give_back)


def _from_pil(image: Any) -> Batch:
    from PIL import Image

    check_size(image.height, image.width, len(image.getbands()))
    if image.mode in ("P", "PA"):  # Restored colours are not in the palette.
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode == "1":
        image = image.convert("L")
    array = np.asarray(image)
    has_alpha = image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX")
    batch = _from_array(array[..., :-1] if has_alpha else array, check_layout=False)

    def give_back(result: Tensor) -> Any:
        restored = batch.give_back(result)
        size = restored.shape[1], restored.shape[0]
        if has_alpha:
            restored = np.dstack([restored, image.getchannel(array.shape[-1] - 1).resize(size)])
        picture = Image.frombytes(image.mode, size, restored.tobytes())
        picture.info = dict(image.info)
        return picture

    # Pillow holds 16-bit files in mode "I" too.
    return Batch(batch.pixels, min(batch.data_range, 65535), give_back)
