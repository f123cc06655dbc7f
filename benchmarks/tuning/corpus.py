"""The pictures that the noise network is trained on: many scenes, clean and under each noise."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from skimage.transform import iradon
from torch import Tensor

from ..harness import drawings, noises
from ..harness.protocol import add_noise
from .scenes import Pair, Scenes

# How many samples of each kind there are. The first word says what the scene is. A kind's place
# seeds its samples, so add new ones at the end.
COUNTS = {
    "photo clean": 400,
    "photo faint": 345,
    "photo white": 145,
    "photo clipped": 45,
    "photo photons": 120,
    "photo speckle": 30,
    "photo correlated": 145,
    "photo directed": 40,
    "photo compressed": 160,
    "photo developed": 120,
    "photo processed": 55,
    "photo shaded": 65,
    "photo barred": 30,
    "drawing clean": 215,
    "drawing white": 280,
    "drawing photons": 30,
    "drawing correlated": 30,
    "drawing compressed": 30,
    "real phone": 100,
    "real camera": 220,
    "real cells": 90,
    "real retina": 16,
    "photo linear": 45,
    "photo rician": 30,
    "cloth white": 120,
    "cloth clean": 40,
    "chart white": 80,
    "text white": 145,
    "texture clean": 200,
    "texture faint": 80,
    "soft clean": 265,
    "overlaid phone": 135,
    "overlaid camera": 240,
    "photo stretched": 45,
    "phantom projected": 65,
    "soft correlated": 80,
    "soft compressed": 95,
    "text clean": 55,
    "texture white": 55,
    "soft white": 65,
    "plain white": 55,
    "plain photons": 35,
    "small clean": 165,
    "small white": 165,
    "small faint": 65,
    "small photons": 55,
    "small correlated": 35,
    "small developed": 35,
    "toned clean": 600,
    "chart clean": 105,
    "code clean": 35,
    "stars clean": 30,
    "flat white": 80,
    "head projected": 80,
    "framed white": 160,
    "framed photons": 35,
    "framed developed": 35,
    "framed clean": 55,
    "soft stretched": 105,
    "photo blotched": 215,
    "small stretched": 40,
    "texture stretched": 30,
    "toned stretched": 80,
    "real scans": 120,
    "drawing rendered": 70,
    "photo rendered": 70,
    "photo enlarged": 140,
    "head padded": 80,
    "photo padded": 50,
    "grain clean": 300,
    "grain white": 60,
    "tiled clean": 100,
    "tiled white": 50,
    "tiled correlated": 50,
    "texture processed": 80,
    "toned processed": 100,
    "field clean": 300,
    "field faint": 60,
    "field white": 60,
    "painted rendered": 80,
    "painted clean": 30,
    "tiled directed": 50,
    "furred camera": 140,
}
SAMPLES = [(kind, number) for kind, count in COUNTS.items() for number in range(count)]


class Corpus(Scenes):
    def draw(self, kind: str, number: int) -> Pair:
        self.random = random = np.random.default_rng([list(COUNTS).index(kind), number])
        scene, noise = kind.split()
        if kind == "real scans":
            return self._scanned(number)
        if scene == "real":
            pairs = self._real[noise]
            both = torch.stack(pairs[number % len(pairs)])
            if number >= len(pairs):
                both = self._crop(both, int(random.integers(160, 400)))
                both = both.mean(1, keepdim=True) if random.random() < 0.15 else both
            return both[0], both[1]
        if scene in ("overlaid", "furred"):
            shots = self._real[noise][number % len(self._real[noise])]
            return self._overlaid(shots) if scene == "overlaid" else self._furred(shots, number)
        if scene in ("photo", "framed"):
            truth = self._photo(number, is_whole=noise in ("clean", "faint") and number < 300)
        elif hasattr(Scenes, f"_{scene}"):
            truth = getattr(self, f"_{scene}")(number)
        else:
            what = drawings.KINDS[max(number % 8 - 2, 0)] if scene == "drawing" else scene
            seed, side = int(random.integers(2**31)), int(random.integers(160, 320))
            truth = drawings.drawing(what, seed, drawings.TUNING_FONTS, side)
        if noise == "linear":  # As a raw file holds it.
            truth = 255 * (truth[:1] / 255) ** 2.2
        if noise == "stretched":  # Whole regions lie beyond black and white.
            truth = 128 + self._between(1.4, 3) * (truth - truth.mean())
            return noises.as_bytes(truth), self._clipped(truth, number)
        if noise in ("barred", "enlarged", "padded"):  # These change the truth too.
            changed: Pair = getattr(self, f"_{noise}")(truth)
            return changed
        degrade: Callable[[Tensor, int], Tensor] = getattr(self, f"_{noise}")
        pair = truth, degrade(truth, int(random.integers(2**31)))
        return self._framed(pair) if scene == "framed" else pair

    def _clean(self, x: Tensor, seed: int) -> Tensor:
        return x

    def _faint(self, x: Tensor, seed: int) -> Tensor:
        return add_noise(x, self._between(3, 9), seed)

    def _white(self, x: Tensor, seed: int) -> Tensor:
        y = add_noise(x, self._between(4, 55), seed)
        return noises.as_bytes(y) if seed % 2 else y

    def _linear(self, x: Tensor, seed: int) -> Tensor:
        return add_noise(x, self._between(0.5, 5), seed)

    def _rician(self, x: Tensor, seed: int) -> Tensor:
        sigma = self._between(5, 25)
        return torch.hypot(add_noise(x, sigma, seed), add_noise(0 * x, sigma, seed + 1))

    def _clipped(self, x: Tensor, seed: int) -> Tensor:
        return noises.as_bytes(add_noise(x, self._between(15, 55), seed))

    def _photons(self, x: Tensor, seed: int) -> Tensor:
        peak = self._between(0.7, 1000)
        read_noise = self._between(0.3, 3) * (seed % 3 == 0)
        return add_noise(noises.photon_counts(x, peak, seed), read_noise, seed) * (255 / peak)

    def _speckle(self, x: Tensor, seed: int) -> Tensor:
        looks = self._between(3, 60)
        return x * torch.from_numpy(self.random.gamma(looks, 1 / looks, x.shape)).float()

    def _correlated(self, x: Tensor, seed: int) -> Tensor:
        """Some of it is grey, and some weak at low frequencies, as a back-projection's is."""
        like = x[:1] if seed % 4 == 0 else x
        noise = noises.blurred_noise(0 * like, 1, self._between(0.4, 1.7), seed)
        if seed % 5 == 0:
            fine, coarse = (noises.blurred_noise(0 * like, 1, w, seed) for w in (0.6, 1.5))
            noise = (fine - 0.5 * coarse) * torch.linspace(1, self._between(1, 2), x.shape[2])
        return x + self._between(6, 25) * noise

    def _blotched(self, x: Tensor, seed: int) -> Tensor:
        return noises.blurred_noise(x, self._between(7, 25), self._between(0.8, 2.2), seed)

    def _directed(self, x: Tensor, seed: int) -> Tensor:
        widths = self.random.permutation([self._between(0.5, 1.5), self._between(0.1, 0.5)])
        noise = gaussian_filter(self.random.normal(size=x.shape), (0, *widths))
        return x + self._between(8, 35) * torch.from_numpy(noise / noise.std()).float()

    def _compressed(self, x: Tensor, seed: int) -> Tensor:
        y = add_noise(x, self._between(8, 25), seed)
        return noises.through_jpeg(y, int(self._between(50, 95)))

    def _developed(self, x: Tensor, seed: int) -> Tensor:
        y = noises.developed(x, self._between(15, 400), seed)
        return noises.through_jpeg(y, int(self._between(80, 98))) if seed % 2 else y.round()

    def _processed(self, x: Tensor, seed: int) -> Tensor:
        """A camera's own JPEG: mostly grey grain, blotches of colour, and quiet highlights."""
        grain = noises.blurred_noise(0 * x[:1], 1, self._between(0.5, 0.9), seed)
        blotches = noises.blurred_noise(
            0 * x, self._between(0.2, 0.7), self._between(1.2, 2.5), seed + 1
        )
        level = self._between(4, 10) * (x / 255 + 0.1).sqrt() * (2.2 - 2 * x / 255)
        return noises.through_jpeg(x + level * (grain + blotches), int(self._between(90, 98)))

    def _shaded(self, x: Tensor, seed: int) -> Tensor:
        return noises.shaded_noise(x, self._between(3, 15), self._between(1.8, 5), seed)

    def _projected(self, x: Tensor, seed: int) -> Tensor:
        """A CT scanner's noise: white noise, filtered and projected back."""
        angles = np.linspace(0, 180, int(self._between(60, 240)), endpoint=False)
        window = str(self.random.choice(["ramp", "shepp-logan", "cosine", "hann"]))
        sinogram = self.random.normal(size=(x.shape[1], len(angles)))
        noise = torch.from_numpy(iradon(sinogram, angles, filter_name=window)).float()
        return x + self._between(4, 20) * noise / noise.std()

    def _rendered(self, x: Tensor, seed: int) -> Tensor:
        """A path tracer's noise: a random factor on the light, mostly the same for all colours."""
        paths, shape = self._between(3, 100), (1 if seed % 4 else len(x), *x.shape[1:])
        factors = torch.from_numpy(self.random.gamma(paths, 1 / paths, shape)).float()
        return noises.as_bytes(x * factors ** (1 / 2.2)) if seed % 3 else x * factors

    def _framed(self, pair: Pair) -> Pair:
        """In a frame of one exact value, as after padding, masking or a rotation."""
        places = np.meshgrid(*(np.linspace(-1, 1, n) for n in pair[0].shape[1:]), indexing="ij")
        reach = np.linalg.norm(places, self.random.choice([1.5, 2, np.inf, np.inf]), axis=0)
        inside = torch.from_numpy(reach < self.random.uniform(0.5, 0.95))
        value = float(self.random.choice([0, 0, 255, int(self.random.integers(255))]))
        return pair[0].where(inside, value), pair[1].where(inside, value)

    def _barred(self, x: Tensor) -> Pair:
        """Between bars that have next to no noise."""
        truth, rows = x.clone(), x.shape[1] // 7
        levels = torch.full((x.shape[1], 1), self._between(8, 30))
        for bar in slice(0, rows), slice(-rows, None):
            truth[:, bar], levels[bar] = self._between(10, 250), self._between(0.2, 1)
        return truth, truth + levels * add_noise(0 * x, 1, int(self.random.integers(2**31)))

    def _enlarged(self, x: Tensor) -> Pair:
        """Interpolated after the noise came."""
        x, seed = self._crop(x, 180), int(self.random.integers(2**31))
        both = torch.stack([x, add_noise(x, self._between(6, 30), seed)])
        mode = "bicubic" if seed % 3 else "bilinear"
        truth, noisy = F.interpolate(both, scale_factor=self._between(1.2, 3), mode=mode)
        return truth, noisy

    def _padded(self, x: Tensor) -> Pair:
        """An MRI scanner's magnitude image, from a spectrum that it padded with zeros."""
        x, seed = self._crop(x[:1], 160), int(self.random.integers(2**31))
        noise = torch.complex(add_noise(0 * x, 1, seed), add_noise(0 * x, 1, seed + 1))
        spectra = torch.fft.fft2(torch.stack([x + 0j, x + self._between(4, 20) * noise]))
        margins = [int(self._between(0.15, 0.5) * x.shape[2])] * 4
        padded = F.pad(torch.fft.fftshift(spectra, (2, 3)), margins)
        truth, noisy = torch.fft.ifft2(padded, norm="forward").abs() / x.numel()
        return truth, noisy
