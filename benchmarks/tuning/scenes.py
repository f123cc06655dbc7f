"""The scenes of the noise network's corpus, as `(C, H, W)` images from 0 to 255."""

import math
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from torch import Tensor

from ..harness import noises
from ..harness.protocol import load_folder, load_pairs

Pair = tuple[Tensor, Tensor]  # The truth and the noisy image.


class Scenes:
    def __init__(self, data: Path) -> None:
        self.data, self.random = data, np.random.default_rng(0)

    @cached_property
    def _real(self) -> dict[str, list[Pair]]:
        folder = self.data / "tune-camera"
        return {
            "phone": load_pairs(folder, "sidd*"),
            "camera": load_pairs(folder, "[!s]*") + load_pairs(self.data / "camera-noise"),
            "cells": load_pairs(self.data / "fmd", "*_1"),
            "retina": load_pairs(self.data / "oct")[:2],
            "scans": [self._scan()],
        }

    def _scan(self) -> Pair:
        """A CT slice, where 1 stands for 10 Hounsfield units."""
        doses = np.load(self.data / "ct" / "167.npz")
        full, quarter = (torch.tensor(doses[f"{dose}_dose"])[None] for dose in ("full", "quarter"))
        return (full.float() + 1024) / 10, (quarter.float() + 1024) / 10

    @cached_property
    def _photos(self) -> list[Tensor]:
        return load_folder(self.data / "tune-clean")

    @cached_property
    def _others(self) -> list[Tensor]:
        """Photographs that no JPEG coder has been over, and smooth close-ups."""
        small = load_folder(self.data / "tune-colour") + load_folder(self.data / "tune-grey")
        return small + [truth for truth, _ in self._real["camera"] + self._real["cells"]]

    def _between(self, low: float, high: float) -> float:
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def _crop(self, images: Tensor, side: int) -> Tensor:
        top, left = (self.random.integers(max(n - side, 0) + 1) for n in images.shape[-2:])
        return images[..., top : top + side, left : left + side]

    def _photo(self, number: int, is_whole: bool) -> Tensor:
        random = self.random
        if is_whole:
            image = self._photos[number // 2]
            return image.mean(0, keepdim=True).round() if number % 2 else image
        among = self._photos if random.random() < 0.65 else self._others
        image = among[random.integers(len(among))]
        zoom = random.choice([0.5, 0.7, 1, 1, 1.5, 2.2]) if min(image.shape[1:]) > 200 else 1
        if zoom != 1:
            image = F.interpolate(image[None], scale_factor=zoom, mode="bicubic", antialias=True)[0]
        image = self._crop(image, int(self._between(96, 400)))
        image = image.mean(0, keepdim=True) if random.random() < 0.4 else image
        return noises.as_bytes(image)

    def _overlaid(self, pair: Pair) -> Pair:
        """Real noise on a new scene: a photograph's detail is added to both of a pair."""
        both, photo = self._crop(torch.stack(pair), 256), self._photos[self.random.integers(100)]
        side = int(self._between(70, 200))
        photo = F.interpolate(self._crop(photo, side)[None], both.shape[2:], mode="bicubic")
        detail = photo - photo.mean((2, 3), keepdim=True)
        truth, noisy = noises.as_bytes(both + self._between(0.1, 0.8) * detail)
        return truth, noisy

    def _furred(self, pair: Pair, number: int) -> Pair:
        """Real noise on a faint, soft texture, such as fur or felt, over most of the frame."""
        both = self._crop(torch.stack(pair), 256)
        texture = (self._texture(number) if number % 2 else self._field(number)).mean(0)[None, None]
        texture = F.interpolate(texture, both.shape[2:], mode="bicubic")
        texture = (texture - texture.mean()) / texture.std()
        truth, noisy = noises.as_bytes(
            both + self._between(2, 14) * texture * (both[0] / 128).sqrt()
        )
        return truth, noisy

    def _phantom(self, number: int) -> Tensor:
        """Flat ellipses, one on another."""
        places, pixels = np.indices((160, 160)).T, np.zeros((160, 160))
        for size in np.geomspace(60, 4, 12):
            axes = self.random.normal(0, 0.3, (2, 2)) + np.eye(2)
            offsets = (places - self.random.normal(80, 30 - size / 2, 2)) @ axes
            pixels[np.linalg.norm(offsets, axis=2) < size] = self._between(20, 255)
        pixels[np.linalg.norm(places - 80, axis=2) > 76] = 0  # Outside the scanner's field.
        return torch.from_numpy(gaussian_filter(pixels, self._between(0.4, 1)))[None].float()

    def _painted(self, number: int) -> Tensor:
        """Flat shapes in colour, some with dark outlines."""
        layers = self._phantom(number)[0].numpy()
        hues = self.random.uniform(0, 6, (2, 3, 1, 1))
        pixels = 135 + 115 * np.sin(hues[0] + hues[1] * layers / 100)
        outlines = gaussian_filter(np.hypot(*np.gradient(layers)), 0.7) / self._between(3, 60)
        return noises.as_bytes(torch.from_numpy(pixels / (1 + outlines**2)).float())

    def _head(self, number: int) -> Tensor:
        """Faint soft tissue inside bright bone."""
        tissue = self._between(30, 90) + self._between(0.1, 0.5) * self._phantom(number)
        radii = np.linalg.norm(
            (np.indices((160, 160)).T - 80) / self.random.uniform(50, 76, 2), axis=2
        )
        pixels = np.where(radii < self.random.uniform(0.88, 0.96), tissue[0], 255) * (radii < 1)
        return torch.from_numpy(gaussian_filter(pixels, self._between(0.5, 1.2)))[None].float()

    def _plain(self, number: int) -> Tensor:
        """With no fine detail, like a calibration picture or a difference of two frames."""
        image, width = self._photo(number, is_whole=False), self._between(2, 40)
        return torch.from_numpy(gaussian_filter(image.numpy(), (0, width, width)))

    def _flat(self, number: int) -> Tensor:
        return torch.full((1 + number % 2 * 2, *[int(self._between(48, 300))] * 2), 128.0)

    def _toned(self, number: int) -> Tensor:
        """A photograph with its own pixels, but another frame, tone and order of colours."""
        image = self._crop(self._photos[number % len(self._photos)], int(self._between(140, 400)))
        image = image[self.random.permutation(3)].rot90(number, (1, 2))
        image = self._between(200, 300) * (image / 255) ** self._between(0.7, 1.4)
        return noises.as_bytes(image.mean(0, keepdim=True) if self.random.random() < 0.6 else image)

    def _small(self, number: int) -> Tensor:
        return self._crop(self._photo(number, is_whole=False), int(self._between(20, 110)))

    def _soft(self, number: int) -> Tensor:
        """With little at the finest frequencies, as after a reduction or through a cheap lens."""
        image = self._photos[number % len(self._photos)]
        image = self._crop(image, int(self._between(128, 320)))
        zoom, width = self._between(0.5, 1.3), self._between(0.3, 0.9)
        image = F.interpolate(image[None], scale_factor=zoom, mode="bicubic", antialias=True)[0]
        image = torch.from_numpy(gaussian_filter(image.numpy(), (0, width, width)))
        return noises.as_bytes(image.mean(0, keepdim=True) if self.random.random() < 0.6 else image)

    def _texture(self, number: int) -> Tensor:
        """It fills the frame: a photograph's busiest part, or shaded discs that hide each other."""
        random = self.random
        if number % 2:
            crops = [self._crop(self._photos[n], 96) for n in random.integers(100, size=40)]
            busy = (F.avg_pool2d(one.diff().abs().mean(0)[None], 8).quantile(0.05) for one in crops)
            image, zoom = crops[int(torch.stack(list(busy)).argmax())], self._between(1, 2.5)
            image = F.interpolate(image[None], scale_factor=zoom, mode="bicubic")[0]
        else:
            size, pixels = self._between(2, 10), np.full((3, 176, 176), 128.0)
            for row, col in random.integers(176, size=(int(40_000 / size**2), 2)):
                radius = size * self._between(0.5, 2)
                box = np.s_[max(row - 20, 0) : row + 21, max(col - 20, 0) : col + 21]
                down, across = np.indices((176, 176))[:, *box] - np.array([row, col])[:, None, None]
                shade = random.normal(128, 35) + random.normal(0, 8, (3, 1, 1)) + 30 * down / radius
                pixels[:, *box] = np.where(np.hypot(down, across) < radius, shade, pixels[:, *box])
            pixels += random.normal(0, self._between(1, 15), pixels.shape[1:])
            width = self._between(0.5, 1.4)
            image = torch.from_numpy(gaussian_filter(pixels, (0, width, width))).float()
        return noises.as_bytes(image.mean(0, keepdim=True) if random.random() < 0.6 else image)

    def _scanned(self, number: int) -> Pair:
        """Part of the CT slice at another dose, and perhaps in a radiologist's window."""
        both = self._crop(torch.stack(self._real["scans"][0]), int(self._between(200, 512)))
        truth, noisy = both.rot90(number, (2, 3))
        noisy = truth + self._between(0.5, 2) * (noisy - truth)
        if number % 3:
            return truth, noisy
        low, width = self._between(80, 92), self._between(30, 60)
        truth, noisy = (noises.as_bytes((one - low) * 255 / width) for one in (truth, noisy))
        return truth, noisy

    def _grain(self, number: int) -> Tensor:
        """A texture seen from afar, whose grains are only a few pixels wide."""
        image, side = self._texture(number), int(self._between(48, 130))
        side = min(side, int(0.8 * image.shape[1]))
        image = F.interpolate(image[None], (side, side), mode="bicubic", antialias=True)[0]
        if side < 100 and number % 4 < 3:  # Turned copies fill a frame of the usual size.
            rows = (torch.cat([image.rot90(n + k, (1, 2)) for k in (0, 1)], 2) for n in (0, 2))
            image = torch.cat(list(rows), 1)
        return noises.as_bytes(image.mean() + self._between(0.7, 1.8) * (image - image.mean()))

    def _field(self, number: int) -> Tensor:
        """Filtered white noise, bent by a random function: a texture with no objects in it."""
        random, side = self.random, int(self._between(110, 260))
        turned = np.exp(1j * random.uniform(0, 3)) * np.add.outer(
            *np.outer([1, 1j], np.fft.fftfreq(side))
        )
        radii = np.hypot(turned.real * self._between(1, 1 + 4 * (number % 3 == 0)), turned.imag)
        gain = (radii + self._between(0.005, 0.2)) ** -random.uniform(0.8, 3)
        gain *= radii ** random.choice([0, 0, 2]) * np.exp(-((radii * self._between(1, 7)) ** 2))
        values = random.normal(size=(side, side))
        values = values if number % 4 else np.exp(self._between(0.7, 2) * values)
        values = np.fft.ifft2(np.fft.fft2(values - values.mean()) * gain).real
        values *= self._between(0.5, 2) / values.std()
        bends = np.positive, np.positive, np.tanh, np.abs, np.sin, lambda v: np.exp(-(v**2))
        values = gaussian_filter(bends[random.integers(6)](values), self._between(0.2, 0.7))
        values = random.choice([-1, 1]) * (values - values.mean()) / values.std()
        tint = random.uniform(0.6, 1.2, (3 if random.random() < 0.35 else 1, 1, 1))
        pixels = tint * (self._between(80, 150) + self._between(12, 45) * values)
        return noises.as_bytes(torch.from_numpy(pixels).float())

    def _tiled(self, number: int) -> Tensor:
        """A few small patterns side by side, as in a game, a floor or a knitted cloth."""
        random, side = self.random, int(self._between(4, 14))
        colours = random.uniform(0, 255, (int(self._between(3, 12)), 1 + number % 2 * 2))
        tiles = random.integers(len(colours), size=(9, side, side))
        is_plain = random.random(tiles.shape) < random.uniform(0.2, 1.2, (9, 1, 1))
        plan = random.integers(9, size=(96 // side, 96 // side))
        places = np.where(is_plain, tiles[:, :1, :1], tiles)[plan].swapaxes(1, 2)
        image = torch.tensor(colours[places.reshape(len(plan) * side, -1)]).permute(2, 0, 1).float()
        mode = "nearest" if number % 3 else "bilinear"
        zoom = self._between(1.2, 3)
        return noises.as_bytes(F.interpolate(image[None], scale_factor=zoom, mode=mode)[0])
