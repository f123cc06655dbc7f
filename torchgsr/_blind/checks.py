"""The checks on a kernel, before anything is deblurred with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from .._core.checks import Check
from .._core.verdict import Verdict
from ..ops._device import read
from . import shapes
from .spectra import Spectra

_OWN_KERNEL = "if you know the blur, pass its kernel (--kernel or --gaussian on the command line)"
_STOPPED, _PASSED = 0.4, 0.07  # The shares of the frequencies that a kernel passes least and most.
_ROUND = 0.87  # A disc's likeness to a Gaussian is just above this.
_SMALL, _CLEAR = 5.0, 5.0  # A spread; a power over that of the noise.
_TRACE = 22.0  # The most area that a thin trace has, over its spread.
_CHANCE, _GAIN_FOR_A_PIXEL = 1.5, 0.1  # In the units of `Trial.gains`.


@dataclass(frozen=True)
class Trial:
    kernel: Tensor
    spectra: Spectra  # Of blocks from all over the picture.
    sigma: float

    @cached_property
    def gains(self) -> Tensor:
        """How much better it fits each block than no blur, in thousandths of `Spectra.misfits`.

        The flattest blocks say nothing, and are left out.
        """
        spectra, flattest = self.spectra, len(self.spectra.power) // 3
        gains = 1e3 * (spectra.misfits(shapes.point(self.kernel)) - spectra.misfits(self.kernel))
        return (gains * spectra.counts[:, 0] / spectra.counts[flattest:].mean())[flattest:]

    @cached_property
    def is_round(self) -> bool:
        return shapes.likeness_to_gaussian(self.kernel) > _ROUND

    @cached_property
    def rests_on_edges(self) -> bool:
        """A small, round kernel has a spectrum as smooth as a scene's, so only edges can show it.

        But denoising softens edges too, so the detail that it weakens must stand over the noise.
        """
        if not (self.is_round and shapes.spread(self.kernel) < _SMALL):
            return False
        weakened = (self.spectra.passed(self.kernel) - 0.3).abs() < 0.2
        power, noise = self.spectra.power.mean(0), self.sigma**2 * self.spectra.white
        return bool(read((power * weakened).sum() > _CLEAR * (noise * weakened).sum()))


class _KernelCheck(Check[Trial]):
    def doubt(self, verdict: Verdict) -> str:
        return (
            "no one blur explains all of this image, as happens with a moving subject or a blurred "
            "background, so it comes back as it is; crop it to the part that is blurred"
        )


class IsBlurred(_KernelCheck):
    """The inverse of the kernel's spread. Even a sharp photograph's is about half a pixel."""

    name, limit = "the image is blurred", 1 / 1.25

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
    """The gain that the kernel needs, less what it has.

    A thin trace does not arise by chance, so the spectra need only not contradict it. Any area
    beyond that of a trace has to earn its place.
    """

    name, limit = "the kernel shows in the spectrum", 0.0

    def measure(self, evidence: Trial) -> Sequence[float]:
        kernel, gain = evidence.kernel, read(evidence.gains.mean())
        if evidence.is_round:
            return [0.0 if evidence.rests_on_edges else _CHANCE - gain]
        spare_area = max(read(shapes.area(kernel)) - _TRACE * shapes.spread(kernel), 0)
        return [_GAIN_FOR_A_PIXEL * spare_area - _CHANCE - gain]

    def doubt(self, verdict: Verdict) -> str:
        return (
            "this image has too little detail, or too much noise, to show how it was blurred, so "
            f"it comes back as it is; {_OWN_KERNEL}"
        )


class BlocksAgree(_KernelCheck):
    """The geometric mean of the kernel's gain in its best blocks, and its loss in its worst."""

    name, limit = "the blur is the same everywhere", 5.0

    def measure(self, evidence: Trial) -> Sequence[float]:
        worst, best = read(evidence.gains.quantile(evidence.gains.new_tensor([0.2, 0.9])))
        return [0.0 if evidence.rests_on_edges else (max(-worst, 0) * max(best, 0)) ** 0.5]


CHECKS = IsBlurred(), NoPartIsSharp(), ShowsInSpectra(), BlocksAgree()
