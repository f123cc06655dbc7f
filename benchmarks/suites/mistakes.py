"""`restore` and `deblock` on pictures that break their model, and on users' mistakes."""

import io
import warnings
from collections.abc import Callable, Iterator
from statistics import mean
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor

import torchgsr
from torchgsr.metrics import psnr
from torchgsr.operators import Blur

from ..harness.degradations import gaussian_kernel, motion_kernel, uniform_kernel
from ..harness.noises import jpeg_file, pixels_of
from ..harness.protocol import add_noise, centre_crop
from ..harness.report import table
from ..harness.setting import Setting

_SIDE, _SIGMA = 128, 2.55
_KERNEL = gaussian_kernel(1.6, 13)

# A name, the input, its truth, and the other arguments.
Case = tuple[str, Any, Tensor, tuple[Any, ...]]


def _blurred(x: Tensor, seed: int, kernel: Tensor = _KERNEL) -> Tensor:
    """With noise, and clipped to 8 bits."""
    return add_noise(Blur(kernel).A(x), _SIGMA, seed).round().clamp(0, 255).byte()


def _captioned(x: Tensor) -> Tensor:
    image = Image.fromarray(x.byte().permute(1, 2, 0).squeeze(2).numpy())
    ImageDraw.Draw(image).text((4, x.shape[1] // 2), "Added later", "red" if len(x) > 1 else 255)
    return pixels_of(image).byte()


def _blurred_cases(x: Tensor, seed: int) -> Iterator[Case]:
    y, blur, shake = _blurred(x, seed), Blur(_KERNEL), motion_kernel(seed)
    yield "Nothing amiss", y, x, (blur,)
    yield "Black frame", F.pad(y, (8,) * 4), F.pad(x, (8,) * 4), (blur,)
    seen = ndimage.rotate(
        np.ones(x.shape[1:], "f4"), 10, reshape=False, order=1, mode="grid-constant"
    )
    yield "Turned corners", (y * torch.tensor(seen)).byte(), x * torch.tensor(seen), (blur,)
    yield "A stop overexposed", _blurred(2 * x, seed), (2 * x).clamp(max=255), (blur,)
    yield "Crushed shadows", _blurred(1.5 * x - 120, seed), (1.5 * x - 120).clamp(0, 255), (blur,)
    yield "Caption", _captioned(y), _captioned(x), (blur,)
    yield "σ for 0 to 1", y, x, (blur, _SIGMA / 255)
    yield "Kernel in counts", y, x, (Blur(1000 * _KERNEL),)
    yield "Circular padding", y, x, (Blur(_KERNEL, "circular"),)
    yield "Width 2.2 for 1.6", y, x, (Blur(gaussian_kernel(2.2, 19)),)
    yield "7×7 box for 5×5", _blurred(x, seed, uniform_kernel(5)), x, (Blur(uniform_kernel(7)),)
    yield "Flipped shake", _blurred(x, seed, shake), x, (Blur(shake.flip(0, 1)),)


def _with_repeated_chroma(x: Tensor, quality: int) -> Tensor:
    """As FFmpeg decodes it. Each plane is coded as a grey file, with its own table."""
    tables, planes = jpeg_file(x, quality).quantization, []  # type: ignore[attr-defined]
    image = Image.fromarray(x.byte().permute(1, 2, 0).numpy()).convert("YCbCr")
    for number, plane in enumerate(image.split()):
        stored = plane.reduce(2) if number else plane
        stored.save(file := io.BytesIO(), "JPEG", qtables=[tables[min(number, 1)]])
        planes.append(Image.open(file).resize(image.size, Image.Resampling.NEAREST))
    return pixels_of(Image.merge("YCbCr", planes).convert("RGB")).byte()


def _jpeg_cases(x: Tensor, seed: int) -> Iterator[Case]:
    once = pixels_of(jpeg_file(x, 20)).byte()
    yield "Quality 20", once, x, ()
    yield "Caption", _captioned(once), _captioned(x), ()
    yield "Saved again at 90", jpeg_file(once.float(), 90), x, ()
    yield "Cropped, and saved again", jpeg_file(once[:, 3:, 5:].float(), 90), x[:, 3:, 5:], ()
    yield "Quality 85, repeated chroma", _with_repeated_chroma(x, 85), x, ()


def _db(image: Any, truth: Tensor) -> float:
    pixels = image if isinstance(image, Tensor) else pixels_of(image)
    return float(psnr(pixels.float(), truth.float(), 255))


def _gains(
    function: Callable[..., Any],
    cases: Callable[[Tensor, int], Iterator[Case]],
    images: list[Tensor],
) -> str:
    by_case: dict[str, list[tuple[float, bool]]] = {}
    for seed, image in enumerate(images):
        for name, y, x, arguments in cases(centre_crop(image.cpu(), _SIDE), seed):
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                result = function(y, *arguments, preset="fast")
            by_case.setdefault(name, []).append((_db(result, x) - _db(y, x), bool(said)))
    rows = []
    for name, found in by_case.items():
        gains, warned = zip(*found, strict=True)
        rows.append(
            [name, f"{mean(gains):+.2f}", f"{min(gains):+.2f}", f"{sum(warned)} of {len(found)}"]
        )
    return table(["Input", "Mean gain", "Worst", "Warnings"], rows)


def run(setting: Setting) -> Iterator[str]:
    yield (
        f"`restore` with `fast`, on 8-bit crops of {setting.label('Set12')} under a Gaussian blur "
        f"of width 1.6 and noise of σ {_SIGMA}. The gain is in dB, over the input."
    )
    yield _gains(torchgsr.restore, _blurred_cases, setting.images("set12"))
    yield f"`deblock` with `fast`, on {setting.label('six Kodak crops')}."
    yield _gains(torchgsr.deblock, _jpeg_cases, setting.images("kodak-crops", colour=True))
