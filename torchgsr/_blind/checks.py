"""The checks on a kernel, before anything is deblurred with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from .._core.checks import Check
from .._core.verdict import Verdict
from ..ops._device import read
from . import shapes
from .spectra import Spectra

_OWN_KERNEL = "if you know the blur, pass its kernel (--kernel or --gaussian on the command line)"
# The shares of the frequencies that a kernel passes least, and most.
_STOP_BAND, _PASS_BAND = 0.4, 0.07
_SMALL = 5.0  # The largest spread of a small kernel, in pixels.
_CLEAR = 5.0  # The least power of the detail that a kernel weakens, over that of the noise.
_SHARPEST = 0.96  # The quantile of the blocks that is judged. A caption may cover a few.
_PRINT = 2.0  # Print has more fine detail in every block, so it may have this many times the limit.
_FLOOR = 0.3  # Of the mean block's power, so that a flat block cannot seem sharp.

# These, and the limits, lie between good and bad kernels of simulated blurs.
_CHANCE = 1.5  # How far chance moves the mean of `Trial.log_ratios`.
_NEEDED_FOR_A_PIXEL = 0.1  # Of area beyond that of a thin path.


@dataclass(frozen=True)
class Trial:
    kernel: Tensor
    spectra: Spectra  # Of blocks from all over the picture.
    sigma: float
    pixels: int

    @cached_property
    def log_ratios(self) -> Tensor:
        """Each block's log-likelihood ratio of the kernel to no blur, times 1,000.

        The flattest blocks say nothing, and are left out.
        """
        spectra, flattest = self.spectra, len(self.spectra.power) // 3
        log_ratios = 1e3 * (
            spectra.misfits(shapes.point(self.kernel)) - spectra.misfits(self.kernel)
        )
        return (log_ratios * spectra.counts[:, 0] / spectra.counts[flattest:].mean())[flattest:]

    @cached_property
    def rests_on_edges(self) -> bool:
        """A small, isotropic kernel's spectrum is as smooth as a scene's, so only edges show it.

        But denoising softens edges too, so the detail that it weakens must stand over the noise.
        """
        if not (shapes.is_isotropic(self.kernel) and shapes.spread(self.kernel) < _SMALL):
            return False
        weakened = (self.spectra.response(self.kernel) - 0.3).abs() < 0.2
        power, noise = self.spectra.power.mean(0), self.sigma**2 * self.spectra.white
        return bool(read((power * weakened).sum() > _CLEAR * (noise * weakened).sum()))


class _KernelCheck(Check[Trial]):
    is_always_told = True

    def doubt(self, verdict: Verdict) -> str:
        return (
            "no one blur explains all of this image, as happens with a moving subject or a blurred "
            "background, so it comes back as it is; crop it to the part that is blurred"
        )


class IsBlurred(_KernelCheck):
    """The inverse of the kernel's spread, which counts for less if one pixel holds much of it.

    A sharp photograph's spread is about half a pixel, and a sharp part causes such a spike.
    """

    name, limit = "the image is blurred", 0.92

    def measure(self, evidence: Trial) -> Sequence[float]:
        kernel = evidence.kernel
        return [1 / max(shapes.spread(kernel) * (1 - read(kernel.max())), 1e-3)]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "this image is sharp, or blurred only in part, so it comes back as it is; for a moving "
            "subject or a blurred background, crop it to that part"
        )


class NoPartIsSharp(_KernelCheck):
    """Fine detail over coarse, in the scene that the kernel implies for the sharpest blocks."""

    name, limit = "no part is sharper than the blur allows", 6.0

    def measure(self, evidence: Trial) -> Sequence[float]:
        spectra = evidence.spectra
        response = spectra.response(evidence.kernel)
        order, count = response.argsort(), len(response)
        low, high = order[: round(_STOP_BAND * count)], order[-round(_PASS_BAND * count) :]
        # The noise may be a little stronger than measured.
        over_noise = spectra.power - 1.5 * evidence.sigma**2 * spectra.white
        fine = over_noise[:, low].mean(1) / response[low].mean()
        coarse = spectra.power[:, high].mean(1) / response[high].mean()
        ratios = fine / (coarse + _FLOOR * coarse.mean()) * spectra.counts[:, 0]
        typical, sharpest = np.quantile(read(ratios), [0.5, _SHARPEST], method="nearest")
        return [float(sharpest / typical.clip(1, _PRINT))]


class ShowsInSpectra(_KernelCheck):
    """The log-likelihood ratio that is required, less the one that is measured.

    A thin motion path seldom arises by chance, so it may score a little under no blur. Each pixel
    of area beyond such a path raises the requirement. A large blob must clearly beat no blur.
    """

    name, limit = "the kernel shows in the spectrum", 0.0

    def measure(self, evidence: Trial) -> Sequence[float]:
        kernel, area = evidence.kernel, read(shapes.area(evidence.kernel))
        # Each fitted weight gains about half a nat by fitting the noise, which a small image shows.
        measured = read(evidence.log_ratios.mean()) - 1e3 * area / 2 / evidence.pixels
        if shapes.is_isotropic(kernel):
            return [0.0 if evidence.rests_on_edges else _CHANCE - measured]
        return [_NEEDED_FOR_A_PIXEL * shapes.spare_area(kernel) - _CHANCE - measured]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "this image has too little detail, or too much noise, to show how it was blurred, so "
            f"it comes back as it is; {_OWN_KERNEL}"
        )


class BlocksAgree(_KernelCheck):
    """The geometric mean of its lead over no blur in some blocks, and its loss in others."""

    name, limit = "the blur is the same everywhere", 5.0

    def measure(self, evidence: Trial) -> Sequence[float]:
        worst, best = np.quantile(read(evidence.log_ratios), [0.2, 0.9]).tolist()
        return [0.0 if evidence.rests_on_edges else (max(-worst, 0) * max(best, 0)) ** 0.5]


CHECKS = IsBlurred(), NoPartIsSharp(), ShowsInSpectra(), BlocksAgree()
