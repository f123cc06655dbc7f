"""`torchgsr demo`: damage the bundled photograph in four ways, and restore it."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import torch
from PIL import Image, ImageDraw, ImageFont
from PIL.ExifTags import Base
from torch import Tensor

from .. import deblur, denoise, inpaint, remove_pattern, which_backend
from .._files.formats import format_of_name
from .._files.page import Page
from .._files.pillow import plain_samples
from .._files.writing import write_pages
from .._inputs.dtypes import cast_like
from .._sample import PHOTOGRAPH
from ..io import read_image
from ..metrics import psnr, ssim
from ..operators import Blur
from .overwriting import Overwriting
from .ranks import choose_device

_PHOTONS, _READ_NOISE, _GAMMA = 40, 0.3, 2.2  # At white; in photons; of the tone curve.
_MISSING = 0.7
_SHAKE, _STRIPES = 10, 20  # A radius in pixels; a standard deviation.
_COLUMNS, _CAPTION, _GAP = 4, 26, 4
_SIGNATURE = "torchgsr demo"


def _is_earlier_demo(path: Path) -> bool:
    try:
        with Image.open(path) as image:
            return bool(image.getexif().get(Base.Software) == _SIGNATURE)
    except OSError:
        return False


def _contact_sheet(panels: list[tuple[str, Tensor]]) -> Page:
    height, width = panels[0][1].shape[1:]
    size = _COLUMNS * (width + _GAP) - _GAP, len(panels) // _COLUMNS * (height + _CAPTION)
    sheet = Image.new("RGB", size, "white")
    for number, (caption, image) in enumerate(panels):
        left, top = number % _COLUMNS * (width + _GAP), number // _COLUMNS * (height + _CAPTION)
        pixels = cast_like(image, torch.uint8).permute(1, 2, 0).numpy()
        sheet.paste(Image.fromarray(pixels), (left, top))
        font = ImageFont.load_default(17)
        ImageDraw.Draw(sheet).text((left + 4, top + height + 3), caption, "black", font)
    exif = Image.Exif()
    exif[Base.Software] = _SIGNATURE
    return Page(plain_samples(sheet), metadata={"exif": exif.tobytes()})


def _in_low_light(scene: Tensor, random: torch.Generator) -> Tensor:
    """Photon and read noise, shared a little between neighbours, through a camera's tone curve."""
    light = _PHOTONS * (scene / 255) ** _GAMMA
    noise = torch.poisson(light, random) - light
    noise += _READ_NOISE * torch.randn(light.shape, generator=random)
    for dim in (1, 2):
        noise = (noise + 0.25 * (noise.roll(1, dim) + noise.roll(-1, dim))) / 1.125**0.5
    return (255 * ((light + noise) / _PHOTONS).clamp(0, 1) ** (1 / _GAMMA)).round()


def _shaken(scene: Tensor, random: torch.Generator) -> Tensor:
    """Along an S-shaped path, with a little noise."""
    time = torch.linspace(-1, 1, 200)
    path = _SHAKE * torch.stack([0.4 * (4 * time).sin() - 0.3 * time, 0.9 * time])
    down, across = (1 - (path[..., None] - torch.arange(-_SHAKE, _SHAKE + 1)).abs()).relu()
    blurred = Blur(down.T @ across / len(time)).A(scene)
    return (blurred + 2 * torch.randn(scene.shape, generator=random)).round().clamp(0, 255)


def run_demo(output: Path, overwrite: bool, preset: str, device_name: str | None) -> None:
    format_of_name(output)
    picture = Overwriting(overwrite or _is_earlier_demo(output)).output(output)
    picture.check_folder()
    device, clean = choose_device(device_name), read_image(PHOTOGRAPH).float()
    random = torch.Generator().manual_seed(0)
    noisy = _in_low_light(clean, random)
    mask = torch.rand(clean.shape[1:], generator=random) >= _MISSING
    striped = clean + _STRIPES * torch.randn(clean.shape[2], generator=random)
    cases: list[tuple[str, str, Tensor, Callable[..., Tensor]]] = [
        ("Camera noise", "Denoised", noisy, partial(denoise, data_range=255)),
        (
            f"{_MISSING:.0%} missing",
            "Inpainted",
            clean * mask,
            partial(inpaint, mask=mask, data_range=255),
        ),
        ("Unknown shake", "Deblurred", _shaken(clean, random), deblur),
        ("Stripes", "Destriped", striped, remove_pattern),
    ]

    corner = noisy[:, :32, :32].to(device)
    denoise(corner, 20, preset="fast")  # Loads the kernels, so that the times are warm.
    click.echo(f"Preset {preset}, back end {which_backend(corner)}, on {device}")
    panels = []
    for damage, repair, damaged, restore in cases:
        start = time.perf_counter()
        restored = restore(damaged.to(device), preset=preset).cpu()
        seconds = f"  {time.perf_counter() - start:5.2f} s"
        for label, image, note in ((damage, damaged, ""), (repair, restored, seconds)):
            score, structure = psnr(image, clean, 255), ssim(image, clean, 255)
            click.echo(f"{label:<18} PSNR {score:5.2f} dB  SSIM {structure:.3f}{note}")
            panels.append((f"{label}, {score:.1f} dB", image))
    write_pages(picture, [_contact_sheet(panels)])
    click.echo(f"Wrote {output}")
