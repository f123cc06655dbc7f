"""Whatever image, clip or volume a user passes, to a `(B, C, D, H, W)` float tensor and back."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops._phase import to_complex
from ..ops._pyramid import exclude
from .axes import Axes, find_axes, volume_axes
from .dtypes import array_to_tensor, cast_like, integer_range, to_float
from .limits import check_size

EXTRAS = "torchgsr_file"  # The attribute that carries a file's alpha and metadata on a tensor.
FILE_NAME = "torchgsr_file_name"  # And the one for its name, which reports show.


@dataclass(frozen=True)
class Batch:
    pixels: Tensor  # May share memory with the user's image, so it is never written to.
    data_range: float  # 1 for floats, the dtype's maximum for integers.
    give_back: Callable[[Tensor], Any]  # To the user's type, layout and dtype.
    axes: Axes
    stored_as: torch.dtype
    work_dtype: torch.dtype  # Only a float64 tensor is filtered in float64.
    content: str = "image"
    observed: Tensor | None = None  # Of a masked array.
    is_from_file: bool = False
    may_be_features: bool = False  # Whether it is a float tensor, as a network makes them.

    @property
    def is_complex(self) -> bool:
        """Then the channels are the real parts, and after them the imaginary ones."""
        return self.stored_as.is_complex

    @property
    def list_shape(self) -> tuple[int, ...]:
        """A list has a value for each image or volume of a batch, or else for each plane."""
        return (1, 1, -1, 1, 1) if "D" in self.axes and "B" not in self.axes else (-1, 1, 1, 1, 1)

    def to(self, device: Any) -> "Batch":
        """Its results still come back where the image was. With no device, it stays there."""
        if not device:
            return self
        is_too_wide = torch.device(device).type == "mps" and self.pixels.dtype == torch.float64
        return replace(
            self,
            pixels=(self.pixels.float() if is_too_wide else self.pixels).to(device),
            observed=None if self.observed is None else self.observed.to(device),
            give_back=lambda result: self.give_back(result.to(self.pixels.device)),
        )

    def arrange(self, values: Tensor) -> Tensor:
        """A map with the input's axes, in the axes of `pixels`. Others are left as they are."""
        others = ("BCHW", "CHW") if self.content == "image" else ("DHW",)
        fitting = (axes for axes in (self.axes, *map(Axes, others)) if len(axes) == values.ndim)
        axes = next(fitting, None)
        return values if axes is None else axes.spread(values)


def is_pil(image: object) -> bool:
    module = sys.modules.get("PIL.Image")
    return module is not None and isinstance(image, module.Image)


def as_batch(
    image: Any, content: str = "image", channel_axis: int | None = None, check_layout: bool = True
) -> Batch:
    """`content` is "image", "video" or "volume"."""
    if is_pil(image) and content == "image":
        return _from_pil(image)
    if not isinstance(image, Tensor | np.ndarray):
        hint = "; read a file with torchgsr.io.read_image" if isinstance(image, str) else ""
        hint = "; load it with numpy.asarray" if hasattr(image, "__array__") else hint
        kinds = "a NumPy array or a PIL image" if content == "image" else "or a NumPy array"
        raise TypeError(f"expected a tensor, {kinds}, got {type(image).__name__}{hint}")
    is_tensor = isinstance(image, Tensor)
    axes = find_axes(tuple(image.shape), is_tensor, content, channel_axis, check_layout)
    if content == "volume" and axes == "CDHW" and channel_axis is None and check_layout:
        axes = volume_axes(tuple(image.shape), pages=len(getattr(image, EXTRAS, ())))
    size = dict.fromkeys("BCDHW", 1) | dict(zip(axes, image.shape, strict=True))
    if 0 in (size[axis] for axis in "CDHW"):
        raise ValueError(f"the {content} is empty: it has shape {tuple(image.shape)}")
    check_size(size["H"], size["W"], size["C"], size["D"])
    batch = _from_tensor(image, axes) if isinstance(image, Tensor) else _from_array(image, axes)
    return replace(batch, content=content, is_from_file=hasattr(image, EXTRAS))


def check_content(content: str) -> None:
    if content not in ("image", "video", "volume"):
        raise ValueError(f"content must be 'image', 'video' or 'volume', got {content!r}")


def content_of(value: Any, content: str = "image") -> str:
    """Where images are expected, five axes are a batch of volumes."""
    return "volume" if content == "image" and getattr(value, "ndim", 0) == 5 else content


def array_batch(array: np.ndarray, axes: str, content: str) -> Batch:
    """For a part of something larger, whose axes are known. NaN is no-data there."""
    batch = replace(_from_array(array, Axes(axes)), content=content)
    is_nan = batch.pixels.isnan()
    return replace(batch, observed=exclude(is_nan, batch.observed)) if is_nan.any() else batch


def _from_tensor(image: Tensor, axes: Axes) -> Batch:
    if image.is_quantized or image.layout != torch.strided:
        raise TypeError(f"expected a dense tensor of numbers, got {image.dtype}, {image.layout}")
    is_tv_tensor = type(image).__module__.startswith("torchvision")
    plain = axes.spread(image.as_subclass(Tensor) if is_tv_tensor else image)
    real = torch.cat([plain.real, plain.imag], 1) if image.is_complex() else plain
    pixels = to_float(real.contiguous())

    def give_back(result: Tensor) -> Tensor:
        converted = cast_like(result, real.dtype)
        if image.dtype in (torch.int64, torch.uint64) and result.shape == pixels.shape:
            # Even float64 cannot hold every such integer, so copy the unchanged ones.
            kept = plain.view(torch.int64), converted.view(torch.int64)
            converted = torch.where(result == pixels, *kept).view(image.dtype)
        converted = to_complex(converted) if image.is_complex() else converted
        converted = axes.gather(converted).contiguous()
        if hasattr(image, EXTRAS):
            setattr(converted, EXTRAS, getattr(image, EXTRAS))
        return converted.as_subclass(type(image)) if is_tv_tensor else converted

    data_range = 1 if real.is_floating_point() else integer_range(image.dtype)[1]
    work_dtype = torch.float64 if real.dtype == torch.float64 else torch.float32
    batch = Batch(pixels, float(data_range), give_back, axes, image.dtype, work_dtype)
    return replace(batch, may_be_features=image.is_floating_point())


def _from_array(image: Any, axes: Axes) -> Batch:
    batch = _from_tensor(array_to_tensor(image, "the image", "biufc"), axes)
    hidden = np.ma.getmask(image)

    def give_back(result: Tensor) -> np.ndarray:
        array = batch.give_back(result).detach().numpy().astype(image.dtype, copy=False)
        if not np.ma.isMaskedArray(image) or array.shape != image.shape:
            return array
        return np.ma.MaskedArray(array, hidden.copy(), fill_value=image.fill_value)

    observed = axes.spread(torch.from_numpy(~np.array(hidden))) if hidden.any() else None
    if observed is not None and batch.is_complex:
        observed = observed.repeat(1, 2, 1, 1, 1)
    batch = replace(batch, work_dtype=torch.float32, may_be_features=False)
    return replace(batch, give_back=give_back, observed=observed)


def _from_pil(image: Any) -> Batch:
    from PIL import Image

    check_size(image.height, image.width, len(image.getbands()))
    if image.mode in ("P", "PA"):  # Restored colours are not in the palette.
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    elif image.mode == "1":
        image = image.convert("L")
    array = np.asarray(image)
    has_alpha = image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX")
    batch = as_batch(array[..., :-1] if has_alpha else array, check_layout=False)

    def give_back(result: Tensor) -> Any:
        restored = batch.give_back(result)
        size = restored.shape[1], restored.shape[0]
        if has_alpha:
            restored = np.dstack([restored, image.getchannel(array.shape[-1] - 1).resize(size)])
        picture = Image.frombytes(image.mode, size, restored.tobytes())
        picture.info = dict(image.info)
        return picture

    # Pillow holds 16-bit files in mode "I" too.
    return replace(batch, data_range=min(batch.data_range, 65535), give_back=give_back)
