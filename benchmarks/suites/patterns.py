"""`remove_pattern` against the usual filters, on simulated patterns and on clean pictures."""

import warnings
from collections.abc import Callable, Iterator
from statistics import mean, median

import numpy as np
import pywt
import torch
from scipy import ndimage
from skimage import data

import torchgsr

from ..harness.patterns import STRIPES, halftone, stripes, wave
from ..harness.protocol import centre_crop, load_image
from ..harness.report import table
from ..harness.setting import Setting

Filter = Callable[[np.ndarray], np.ndarray]


def _psnr(result: np.ndarray, truth: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / (np.mean((result - truth) ** 2) + 1e-12)))


def wavelet_fourier(y: np.ndarray, levels: int, width: float) -> np.ndarray:
    """For stripes along the columns (Münch, Trtik, Marone and Stampanoni, 2009)."""
    coarsest, *details = pywt.wavedec2(y, "db8", level=levels)
    damped = []
    for horizontal, vertical, diagonal in details:
        cycles = np.arange(len(vertical) // 2 + 1)[:, None]
        spectrum = np.fft.rfft(vertical, axis=0) * (1 - np.exp(-(cycles**2) / (2 * width**2)))
        damped.append((horizontal, np.fft.irfft(spectrum, len(vertical), 0), diagonal))
    return pywt.waverec2([coarsest, *damped], "db8")[: y.shape[0], : y.shape[1]]  # type: ignore[no-any-return]


def _best_wavelet_fourier(y: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Its direction and its constants are chosen on the truth."""
    choices = [(levels, width) for levels in range(1, 7) for width in (0.3, 1, 3, 8)]
    results = [wavelet_fourier(y, *one) for one in choices]
    results += [wavelet_fourier(y.T, *one).T for one in choices]
    return max(results, key=lambda one: _psnr(one, truth))


def _simulated_stripes(scenes: list[np.ndarray], remove: Filter) -> Iterator[str]:
    rows = []
    for name, damage in list(STRIPES.items())[: None if len(scenes) > 1 else 2]:
        scores = []
        for seed, scene in enumerate(scenes):
            random = np.random.default_rng(seed)
            noise = random.normal(0, 2, scene.shape)
            truth, y = scene + noise, damage(scene, random) + noise
            scores.append(
                [_psnr(x, truth) for x in (y, _best_wavelet_fourier(y, truth), remove(y))]
            )
        before, usual, ours = zip(*scores, strict=True)
        rows.append([name, mean(before), mean(usual), mean(ours), min(np.subtract(ours, before))])
    yield table(["Stripes", "Input", "Wavelet-Fourier", "`remove_pattern`", "Its least gain"], rows)


def _other_patterns(setting: Setting, remove: Filter) -> Iterator[str]:
    assert setting.data is not None
    random, rows = np.random.default_rng(0), []
    heavy, clean = (
        load_image(setting.data / "patterns" / f"thermal-{name}.png")[0].numpy()
        for name in ("heavy", "clean")
    )
    columns = np.median(heavy, 0)
    columns = np.tile(columns - ndimage.gaussian_filter(columns, 8), 2)
    cell = 0.8 * data.cell()[200:456, 150:406] + 20
    man = data.camera().reshape(256, 2, 256, 2).mean((1, 3))
    waves = 15 * wave(man, 0.11, 0.07) + 10 * wave(man, -0.203, 0.151)

    def noisy(y: np.ndarray, sigma: float) -> np.ndarray:
        return y + random.normal(0, sigma, y.shape)

    def add(name: str, truth: np.ndarray, y: np.ndarray, usual: np.ndarray) -> None:
        results = y, torchgsr.denoise(y), usual, remove(y), torchgsr.denoise(remove(y))
        rows.append([name, *(_psnr(one, truth) for one in results)])

    y = clean + columns
    add(
        "One thermal camera's columns on another's picture",
        clean,
        y,
        _best_wavelet_fourier(y, clean),
    )
    y = noisy(cell * np.exp(0.08 * stripes(cell, random, 90, 1, 40)), 3)
    add("Shadows on a cell, and noise", cell, y, torchgsr.denoise(_best_wavelet_fourier(y, cell)))
    y = noisy(man + waves, 5)
    add("Two sine waves, and noise", man, y, torchgsr.denoise(y - waves))
    y = halftone(soft := ndimage.gaussian_filter(man, 1))
    add("A halftone screen", soft, y, ndimage.gaussian_filter(y, 1.6))
    yield table(
        ["Pattern", "Input", "`denoise`", "Peer", "`remove_pattern`", "Then `denoise`"], rows
    )
    yield (
        "The peers are, in order: the wavelet-Fourier filter; that and `denoise`; subtracting the "
        "true waves, and `denoise`; a Gaussian blur. The thermal picture's own noise is in "
        "its truth."
    )


def _moving_clip() -> Iterator[str]:
    random, big = np.random.default_rng(0), ndimage.gaussian_filter(data.camera() / 1, 0.8)
    pan = [ndimage.shift(big[50:400, 100:450], (-0.8 * t, -2.6 * t), order=1) for t in range(10)]
    truth = np.stack(pan)[:, :192:2, :192:2]
    pattern = random.normal(0, 6, truth.shape[1:]) + random.normal(0, 5, truth.shape[2])
    y = truth + pattern + random.normal(0, 5.5, truth.shape)
    inputs = y, torchgsr.remove_pattern(y), y - pattern
    yield (
        "A pan of ten frames, with offsets for each pixel and column: `denoise_video` scores "
        "{:.2f} alone, {:.2f} after `remove_pattern`, and {:.2f} after subtracting the true one."
    ).format(*(_psnr(torchgsr.denoise_video(one), truth) for one in inputs))


def _clean(setting: Setting) -> Iterator[str]:
    changes, silent = [], []
    for image in setting.images("clean", colour=True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            changes.append(_psnr(torchgsr.remove_pattern(image).cpu().numpy(), image.cpu().numpy()))
        silent += [changes[-1]] * (not caught)
    yield (
        f"Of {len(changes)} photographs with no pattern, {sum(one > 150 for one in changes)} come "
        f"back as they are. The median PSNR from the input is {median(changes):.0f}, counting "
        f"those as 168, and the least is {min(changes):.1f}. The least with no warning is "
        f"{min(silent, default=np.inf):.1f}."
    )


def run(setting: Setting) -> Iterator[str]:
    def remove(y: np.ndarray) -> np.ndarray:
        return torchgsr.remove_pattern(torch.from_numpy(y).float().to(setting.device)).cpu().numpy()

    scenes = [centre_crop(one[0], 256).cpu().numpy() for one in setting.images("clean")[::6]]
    yield (
        f"Grey crops of {len(scenes)} photographs of {setting.label('`clean`')}. Their noise of "
        "σ 2 is to stay, so it is in the truth. The wavelet-Fourier filter is tuned on each truth."
    )
    with warnings.catch_warnings(action="ignore"):
        yield from _simulated_stripes(scenes, remove)
        if setting.is_standard:
            yield from _other_patterns(setting, remove)
            yield from _moving_clip()
    yield from _clean(setting)
