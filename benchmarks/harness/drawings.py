"""Content that is not a photograph, drawn from a seed: text, line art, charts, codes and more."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
import torch
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from torch import Tensor

# Fonts that come with Matplotlib. No constant was fitted on the second list.
TUNING_FONTS = (
    "DejaVuSans",
    "DejaVuSans-Bold",
    "DejaVuSerif-Italic",
    "DejaVuSansMono",
    "STIXGeneral",
    "cmr10",
    "cmss10",
)
UNSEEN_FONTS = "DejaVuSerif", "DejaVuSansMono-BoldOblique", "STIXGeneralItalic", "cmtt10", "cmb10"


def _font(name: str, size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf", f"{name}.ttf"), size)


def _words(random: Generator, count: int) -> str:
    letters = list("eeettaaooiinnsshhrrdlcumwfgypbvk.,TAS0123")
    return " ".join("".join(random.choice(letters, random.integers(2, 9))) for _ in range(count))


def drawing(kind: str, seed: int, fonts: Sequence[str], side: int = 192) -> Tensor:
    """`(1 or 3, side, side)`, in whole numbers from 0 to 255."""
    random = np.random.default_rng(seed)
    is_colour = random.random() < 0.35
    pixels = _TEXTURES[kind](random, side) if kind in _TEXTURES else _ink(kind, random, fonts, side)
    if pixels.ndim == 2:
        pixels = pixels[..., None] * random.uniform(0.6, 1, 3)
    pixels = pixels if is_colour else pixels.mean(2, keepdims=True)
    return torch.from_numpy(pixels.clip(0, 255).round()).float().permute(2, 0, 1).contiguous()


def _ink(kind: str, random: Generator, fonts: Sequence[str], side: int) -> np.ndarray:
    zoom = int(random.choice([1, 3, 3]))
    size, light, dark = side * zoom, int(random.choice([255, 240, 225])), int(random.integers(50))
    paper, ink = (dark, light) if random.random() < 0.25 else (light, dark)
    page = Image.new("RGB", (size, size), (paper,) * 3)
    draw, name = ImageDraw.Draw(page), str(random.choice(fonts))
    margin = int(random.choice([0, 0, size // 8]))

    def colour() -> tuple[int, ...]:
        return (ink,) * 3 if random.random() < 0.7 else tuple(map(int, random.integers(30, 220, 3)))

    def points(count: int) -> list[int]:
        return list(map(int, random.integers(margin, size - margin, 2 * count)))

    if kind == "text":
        height = zoom * int(random.choice([8, 9, 10, 11, 12, 14, 17, 22, 30]))
        for top in range(margin, size - margin - height, int(height * random.uniform(1.1, 1.7))):
            draw.text((margin + 2, top), _words(random, 12), colour(), _font(name, height))
    elif kind == "line art":
        for _ in range(random.integers(15, 90)):
            left, top, right, bottom = box = points(2)
            width = int(random.integers(1, 2 * zoom + 1))
            draw.line(box, colour(), width)
            if random.random() < 0.3:
                draw.ellipse(
                    [left, top, left + right // 4, top + bottom // 4], None, colour(), width
                )
    elif kind == "chart":
        for place in range(0, size, zoom * int(random.integers(6, 40))):
            draw.line([place, 0, place, size, 0, size], ((3 * paper + ink) // 4,) * 3, zoom)
            draw.line([0, place, size, place], ((3 * paper + ink) // 4,) * 3, zoom)
        across = np.linspace(0, size, 90)
        for _ in range(random.integers(2, 7)):
            curve = random.uniform(0, size) + random.normal(0, size / 40, 90).cumsum()
            draw.line(list(zip(across, curve, strict=True)), colour(), zoom)
            draw.text(tuple(points(1)), _words(random, 2), colour(), _font(name, 10 * zoom))  # type: ignore[arg-type]
    else:  # A bar code, or a square one.
        cell, tall = int(zoom * random.uniform(2, 7)), random.random() < 0.3
        for top in range(margin, size - margin, size if tall else cell):
            for left in range(margin, size - margin, cell):
                bottom = size - margin if tall else top + cell - 1
                if random.random() < 0.5:
                    draw.rectangle([left, top, left + cell - 1, bottom], (ink,) * 3)
    return np.asarray(page.resize((side, side), Image.Resampling.BOX), float)


def _stars(random: Generator, side: int) -> np.ndarray:
    points, count = np.zeros((side, side)), int(np.exp(random.uniform(2, 6)))
    width = random.uniform(0.3, 1.6)
    points[tuple(random.integers(0, side, (2, count)))] = 10 ** random.uniform(1.3, 2.5, count)
    return np.asarray(
        random.uniform(10, 50) + gaussian_filter(points, width) * 2 * np.pi * width**2
    )


def _cloth(random: Generator, side: int) -> np.ndarray:
    def smooth(width: float) -> np.ndarray:
        field = gaussian_filter(random.normal(size=(side, side)), width)
        return np.asarray(field / field.std())

    turn, (down, across) = random.uniform(0, np.pi), np.indices((side, side))
    warp = down * np.cos(turn) + across * np.sin(turn) + random.uniform(0, 2) * smooth(15)
    weft = across * np.cos(turn) - down * np.sin(turn) + random.uniform(0, 2) * smooth(15)
    threads = np.sin(random.uniform(0.6, 2.4) * warp) * np.sin(random.uniform(0, 2.4) * weft + 1)
    return np.asarray((120 + 20 * smooth(25)) * (1 + random.uniform(0.08, 0.4) * threads))


_TEXTURES = {"stars": _stars, "cloth": _cloth}
KINDS = "text", "line art", "chart", "code", *_TEXTURES
