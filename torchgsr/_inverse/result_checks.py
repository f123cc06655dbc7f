"""The checks of a restoration, in order. What one corrects holds for those after it."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from .._core.checks import Check
from .._core.context import Context
from .._core.verdict import Verdict
from .._settings import Settings
from ..ops._device import read
from ..ops._statistics import per_image
from .attempts import Attempts
from .picture import Picture
from .problem import Unmeasured
from .refitting import refitted
from .residuals import Evidence, deviations, edge_misfit, misfit, outlier_sizes
from .ringing import damped, haze, plateau_ripple, ringing, wrap_around, wrapped_pixels
from .unmeasured import dilated

_FEWEST_MEASUREMENTS = 256  # For an image. With fewer, their spread is too uncertain.
_WIDEFIELD = 0.5  # A PSF with more light in its tails than this, over that in its main lobe.
_FEWEST_PASSES = 8  # Fewer are not meant to fit the data.
_GENTLER = 1.5  # Times σ, for a result that rang.
_NEARLY_SHARP = 1.3  # An `edge_misfit` from which even part of a ringing result does harm.
_FINEST_LEVEL = 1e-4  # Of y's standard deviation. A guess that fits more closely counts as exact.

# For telling a σ on the scale of 0 to 1 from one on the scale of 0 to 255.
_LEAST_SIGMA_IN_BYTES = 0.5
_LEAST_SPREAD_IN_BYTES = 4  # A standard deviation that no y from 0 to 1 has.
_MOST_SPREAD_OVER_SIGMA = 200  # A smaller σ than that is compared with the noise in y.
_MOST_SPREAD_OVER_NOISE = 50  # Even a picture with no noise can show a level of a per cent or two.


def checks_for(attempts: Attempts, settings: Settings) -> list[Check[Evidence]]:
    problem, picture = attempts.problem, attempts.picture
    if len(problem.y) != len(problem.like) or problem.y.shape[1] < _FEWEST_MEASUREMENTS:
        return []
    checks: list[Check[Evidence]] = [SigmaUnit(attempts)] if attempts.is_sigma_given else []
    if (settings.passes or _FEWEST_PASSES) < _FEWEST_PASSES:
        return checks
    against_guess = [] if problem.initial is None else [MisfitOverGuess(attempts)]
    if picture is None:
        return [*checks, *against_guess, Misfit(attempts)]
    if attempts.plateaus is not None:
        checks.append(Clipping(attempts, picture, attempts.plateaus))
    if picture.factor == 1 and problem.operator._edge_blur is None:
        checks.append(WrapAround(attempts, picture))
    has_range = bool(problem.bounds) and None not in problem.bounds
    of_ringing = [] if has_range else [Ringing(attempts, picture)]
    # A microscope's blurred pixels are far dimmer than its restored ones, so they are no fallback.
    if problem.operator._dims == 3 or haze(problem) > _WIDEFIELD:
        return [*checks, MicroscopeMisfit(attempts), *of_ringing]
    checks += [SharpEdges(attempts, picture), Outliers(attempts, picture), Misfit(attempts)]
    # The guess is compared after `Misfit`, which may correct σ.
    return [*checks, *against_guess, *of_ringing]


@dataclass
class _RestorationCheck(Check[Evidence]):
    attempts: Attempts

    @abstractmethod
    def measure_on_device(self, evidence: Evidence) -> Tensor:
        """`(B, 1, 1, 1, 1)`: the measurement, before it is read."""

    def measure(self, evidence: Evidence) -> Sequence[float]:
        found, is_given_up = self.measure_on_device(evidence), self.attempts.is_given_up
        return list(
            read((found if is_given_up is None else found.masked_fill(is_given_up, 0)).flatten())
        )

    def fails(self, evidence: Evidence) -> Tensor:
        return self.measure_on_device(evidence) > self.limit


@dataclass
class _PictureCheck(_RestorationCheck):
    picture: Picture

    def under_measured_noise(self, evidence: Evidence, found: Tensor) -> Evidence | None:
        """The evidence under the noise measured in y, if the check fails under a given σ.

        That σ may be the mean of uneven noise, such as photon noise, which would explain it.
        """
        if not (self.attempts.is_sigma_given and read((found > self.limit).any())):
            return None
        noise = self.attempts.measured_noise
        return noise and Evidence(replace(evidence.problem, noise=noise), evidence.result)


class SigmaUnit(_RestorationCheck):
    """σ over the standard deviation of y or, for a σ that looks low, y's noise over 10 σ."""

    name, limit = "unit of sigma", 2.0

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        sigma = evidence.problem.noise.sigma.detach()
        spread = per_image(deviations(evidence.problem.y.detach()))
        above = (sigma / spread).where((sigma >= _LEAST_SIGMA_IN_BYTES) & (spread > 0), 0)
        is_small = (sigma > 0) & (sigma < spread / _MOST_SPREAD_OVER_SIGMA)
        may_be_low = is_small & (spread > _LEAST_SPREAD_IN_BYTES)
        # The noise that is measured in a sinogram, say, is too unsure to overrule σ.
        if not (self.attempts.picture or evidence.problem.operator._gives_pictures is False):
            return above
        if not read(may_be_low.any()) or (noise := self.attempts.measured_noise) is None:
            return above
        is_noisy = noise.sigma > spread / _MOST_SPREAD_OVER_NOISE
        below = (noise.sigma / (10 * sigma)).where(is_noisy, 0)
        return below.where(may_be_low, above)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        if (noise := self.attempts.measured_noise) is not None:
            sigma = noise.sigma.where(self.fails(evidence), evidence.problem.noise.sigma)
            yield self.attempts.solve_with_sigma(sigma, context)

    def doubt(self, verdict: Verdict) -> str:
        advice = "pass it in the units of y, such as 2.55 for bytes or 0.01 for 0 to 1"
        if (noise := self.attempts.measured_noise) is None:
            return f"sigma is larger than all the variation in y; {advice}"
        level = read(noise.sigma.flatten())[verdict.image]
        return f"sigma is far from the noise in y, about {level:.3g}, so that was used; {advice}"


@dataclass
class Clipping(_PictureCheck):
    """The ripple in the plateaus. A flat background stays flat, while a clipped area rings."""

    name, limit = "clipping", 0.008
    plateaus: Unmeasured

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        found = plateau_ripple(evidence, self.picture, self.plateaus)
        if (known := evidence.problem.unmeasured) is None:
            return found
        is_censored = (known.too_bright | known.too_dark).flatten(1).any(1)
        return found.masked_fill(per_image(is_censored), 0)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        self.attempts.censor(self.plateaus, self.fails(evidence))
        yield self.attempts.solve(context)

    def doubt(self, verdict: Verdict) -> None:
        return None


class WrapAround(_PictureCheck):
    """The step between the picture's opposite edges, over what the operator leaves of it."""

    name, limit = "wrap-around", 2.5

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        return wrap_around(evidence.problem, self.picture)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        edges = wrapped_pixels(evidence.problem, self.picture)
        yield self.attempts.solve_without(edges & self.fails(evidence), context)

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the operator wraps round the frame, but y does not, so its edges come back as they "
            'are; pass Blur(kernel, padding="reflect")'
        )


class Outliers(_PictureCheck):
    """The largest residual, over its level."""

    name, limit = "outliers", 8.0

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        return per_image(self._sizes(evidence).amax(1))

    def _sizes(self, evidence: Evidence) -> Tensor:
        sizes = outlier_sizes(evidence)
        other = self.under_measured_noise(evidence, sizes)
        return sizes if other is None else sizes.minimum(outlier_sizes(other))

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        sizes = evidence.problem.flattening.as_planes(self._sizes(evidence))
        marks = (sizes > self.limit / 2).any(1, keepdim=True) & self.fails(evidence)
        yield self.attempts.solve_without(dilated(marks) & self.picture.observed, context)

    def doubt(self, verdict: Verdict) -> str:
        return (
            f"some pixels of y are sharper than the operator allows, by up to {verdict.first:.0f} "
            "times the noise, and come back as they are; check the kernel and any bounds, or hide "
            "text and hot pixels with Mask(seen) @ operator"
        )


class Misfit(_RestorationCheck):
    """The root mean square of the residuals, over their levels."""

    name, limit = "misfit", 2.0

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        return misfit(evidence)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        attempts, sigma = self.attempts, evidence.problem.noise.sigma
        if attempts.is_sigma_given and attempts.picture and (noise := attempts.measured_noise):
            larger = sigma.maximum(noise.sigma * self.fails(evidence))
            yield attempts.solve_with_sigma(larger, context)

    def doubt(self, verdict: Verdict) -> str:
        seen = f"the result missed y by {verdict.first:.1f} times sigma"
        if verdict.passed:
            return f"{seen}, so the noise in y was measured and used instead; pass a larger sigma"
        return f"{seen}, so it may be wrong; check the operator and the bounds, or raise sigma"


@dataclass
class MisfitOverGuess(_RestorationCheck):
    """The result's misfit over that of `initial`, or over the noise's if that is larger."""

    name, limit = "misfit over the guess's", 1.5
    is_guess_returned: bool = False

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        found, guessed = (
            misfit(Evidence(evidence.problem, one, _FINEST_LEVEL))
            for one in (evidence.result, self._guess(evidence))
        )
        return found / guessed.clamp(min=1)

    def _guess(self, evidence: Evidence) -> Tensor:
        assert evidence.problem.initial is not None
        return self.attempts.bounded(evidence.problem.initial)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        """A guess can fit and yet be poor, as a zero-filled scan is, so it is the last resort."""
        yield from map(
            self.attempts.bounded, refitted(replace(evidence, least_level=_FINEST_LEVEL))
        )
        if evidence.problem.linear is None:
            self.is_guess_returned = True
            yield self._guess(evidence)

    def doubt(self, verdict: Verdict) -> str | None:
        if not self.is_guess_returned:
            return None  # A result that still misses y widely is left to `Misfit`.
        return (
            f"the result missed y by {verdict.first:.3g} times as much as initial does, so initial "
            "comes back as it is; check sigma, and that the operator is smooth near initial"
        )


class SharpEdges(_PictureCheck):
    """The residuals at edges over those elsewhere. A measured σ can hide these from `Misfit`."""

    name, limit = "sharp edges", 2.2

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        found = edge_misfit(evidence)
        other = self.under_measured_noise(evidence, found)
        return found if other is None else found.minimum(edge_misfit(other))

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        self.attempts.is_given_up = self.fails(evidence)
        yield self.attempts.bounded(self.picture.unrestored())

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the edges in y are sharper than the operator allows, so it comes back unrestored; "
            "pass a narrower kernel, or call denoise if it is not blurred"
        )


class MicroscopeMisfit(Misfit):
    """Its PSF is never known exactly, so even a good result misses y by more than the noise."""

    limit = 4.0


class Ringing(_PictureCheck):
    """How far the result goes both above and below the picture, over the picture's range."""

    name, limit = "ringing", 0.02

    def measure_on_device(self, evidence: Evidence) -> Tensor:
        return ringing(evidence, self.picture)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        attempts, problem, sigma = self.attempts, evidence.problem, evidence.problem.noise.sigma
        if attempts.is_sigma_given and (noise := attempts.measured_noise):
            is_low, sigma = noise.sigma > _GENTLER * sigma, sigma.maximum(noise.sigma)
            if read(is_low.any()):
                yield attempts.solve_with_sigma(sigma, context).where(is_low, evidence.result)
        gentle = attempts.solve_with_sigma(_GENTLER * sigma, context)
        unrestored, is_sharp = self.picture.unrestored(), edge_misfit(evidence) > _NEARLY_SHARP
        yield attempts.bounded(unrestored.where(is_sharp, damped(gentle, problem, self.picture)))
        yield attempts.bounded(unrestored)

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the result rang outside the range of y, so it was redone more gently; check that the "
            "kernel is not too wide or flipped, raise sigma, or pass the scene's true range as "
            "bounds=(low, high)"
        )
