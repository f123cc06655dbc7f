"""The checks on a kernel, before anything is deblurred with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.checks import Check
from .._core.verdict import Verdict
from ..ops._device import read
from . import shapes
from .search import cost_of_area
from .spectra import Spectra

_OWN_KERNEL = "if you know the blur, pass its kernel (--kernel or --gaussian on the command line)"
_STOPPED, _PASSED = 0.4, 0.07  # The shares of the frequencies that a kernel passes least and most.
_LEAST_BLOB, _LARGEST_BLOB, _BLOB_LIKENESS = 1.6, 5.0, 0.9
_LEAST_GAIN = 1e-3  # In the units of `Spectra.misfits`. A sharp picture's best kernel has less.


@dataclass(frozen=True)
class Trial:
    kernel: Tensor
    spectra: Spectra  # Of blocks from all over the picture.
    sigma: float

    @cached_property
    def gains(self) -> Tensor:
        """How much better the kernel fits each block than no blur, for all but the flattest."""
        spectra, flattest = self.spectra, len(self.spectra.power) // 3
        gains = spectra.misfits(shapes.point(self.kernel)) - spectra.misfits(self.kernel)
        return (gains * spectra.counts[:, 0] / spectra.counts[flattest:].mean())[flattest:]

    @cached_property
    def is_small_blob(self) -> bool:
        """Then its spectrum is as smooth as a scene's, and only edges can show it."""
        is_small = _LEAST_BLOB < shapes.spread(self.kernel) < _LARGEST_BLOB
        return is_small and shapes.likeness_to_gaussian(self.kernel) > _BLOB_LIKENESS


class _KernelCheck(Check[Trial]):
    def doubt(self, verdict: Verdict) -> str:
        return (
            "no one blur explains all of this image, as happens with a moving subject or a blurred "
            "background, so it comes back as it is; crop it to the part that is blurred"
        )


class IsBlurred(_KernelCheck):
    """The inverse of the kernel's spread. Even a sharp photograph's is about half a pixel."""

    name, limit = "the image is blurred", 1 / 1.15

    def measure(self, evidence: Trial) -> Sequence[float]:
        return [1 / max(shapes.spread(evidence.kernel), 1e-3)]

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
        passed = spectra.passed(evidence.kernel)
        order, count = passed.argsort(), len(passed)
        low, high = order[: round(_STOPPED * count)], order[-round(_PASSED * count) :]
        over_noise = spectra.power - 1.5 * evidence.sigma**2 * spectra.white
        fine = over_noise[:, low].mean(1) / passed[low].mean()
        coarse = spectra.power[:, high].mean(1) / passed[high].mean()
        ratios = fine / (coarse + 0.3 * coarse.mean()) * spectra.counts[:, 0].clamp(max=1)
        return [read(ratios.sort().values[int(0.96 * (len(ratios) - 1) + 0.5)])]


class ShowsInSpectra(_KernelCheck):
    """The gain that a kernel of this area needs, less what it has, in thousandths."""

    name, limit = "the kernel shows in the spectrum", 0.0

    def measure(self, evidence: Trial) -> Sequence[float]:
        if evidence.is_small_blob:
            return [0.0]
        needed = _LEAST_GAIN + cost_of_area(evidence.kernel)
        return [1e3 * read(needed - evidence.gains.mean())]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "this image has too little detail, or too much noise, to show how it was blurred, so "
            f"it comes back as it is; {_OWN_KERNEL}"
        )


class BlocksAgree(_KernelCheck):
    """The losses of the blocks that the kernel fits worse than no blur, over the others' gains."""

    name, limit = "the blur is the same everywhere", 0.12

    def measure(self, evidence: Trial) -> Sequence[float]:
        if evidence.is_small_blob:
            return [0.0]
        losses, gains = (-evidence.gains - _LEAST_GAIN).relu().sum(), evidence.gains.relu().sum()
        return [read(losses / torch.clamp(gains, min=1e-12))]


CHECKS = IsBlurred(), NoPartIsSharp(), ShowsInSpectra(), BlocksAgree()
