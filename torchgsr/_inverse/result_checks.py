"""The checks of a restoration. Each of the first four corrects the problem for those after it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from .._core.checks import Check
from .._core.context import Context
from .._core.verdict import Verdict
from ..ops._device import read
from ..ops._statistics import MEDIAN_SQUARE, median, per_image
from .attempts import Attempts, Evidence, deviations
from .picture import Picture
from .ringing import damped, overshoot, wrap_around, wrapped_pixels
from .unmeasured import dilated

_FEWEST_MEASUREMENTS = 256  # For an image. Fewer say too little of their own spread.
_GENTLER = 1.5  # Times σ.


def checks_for(attempts: Attempts) -> list[Check[Evidence]]:
    problem, picture = attempts.problem, attempts.picture
    if len(problem.y) != len(problem.like) or problem.y.shape[1] < _FEWEST_MEASUREMENTS:
        return []
    checks: list[Check[Evidence]] = [SigmaUnit(attempts)] * attempts.is_sigma_given
    if picture is None:
        return [*checks, Misfit(attempts)]
    if picture.factor == 1 and problem.operator._edge_blur is None:
        checks.append(WrapAround(attempts, picture))
    checks += [Outliers(attempts, picture), Misfit(attempts)]
    has_range = bool(problem.bounds) and None not in problem.bounds
    return checks if has_range else [*checks, Ringing(attempts, picture)]


@dataclass
class SigmaUnit(Check[Evidence]):
    """How many times σ is above the spread of y, or under a tenth of the noise in it."""

    name, limit = "sigma's unit", 2.0
    attempts: Attempts

    def measure(self, evidence: Evidence) -> Sequence[float]:
        return read(self._excess(evidence).flatten())  # type: ignore[no-any-return]

    def _excess(self, evidence: Evidence) -> Tensor:
        sigma = evidence.problem.noise.sigma.detach()
        spread = per_image(deviations(evidence.problem.y.detach()))
        # Levels of 0 to 255 are at least a half. Those of 0 to 1 are less, and far under the spread.
        above = (sigma / spread).where((sigma >= 0.5) & (spread > 0), 0)
        may_be_low = (sigma > 0) & (sigma < spread / 100) & (spread > 4)
        if not read(may_be_low.any()) or self.attempts.measured_sigma is None:
            return above
        # A sharp picture with no noise can show a level of a few per cent.
        below = (self.attempts.measured_sigma / (10 * sigma)).where(self.attempts.measured_sigma > spread / 30, 0)
        return below.where(may_be_low, above)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        if self.attempts.measured_sigma is not None:
            is_right = self._excess(evidence) <= self.limit
            sigma = evidence.problem.noise.sigma.where(is_right, self.attempts.measured_sigma)
            yield self.attempts.with_sigma(sigma, context)

    def doubt(self, verdict: Verdict) -> str:
        advice = "sigma is in the units of y, so multiply or divide it by the value of white"
        if self.attempts.measured_sigma is None:
            return f"sigma is larger than all the variation in y; {advice}"
        level = read(self.attempts.measured_sigma.flatten())[verdict.image]
        return f"sigma is far from the noise in y, about {level:.3g}, which was used instead; {advice}"


@dataclass
class WrapAround(Check[Evidence]):
    """The step between the picture's opposite edges, over what the operator leaves of it."""

    name, limit = "wrap-around", 2.5
    attempts: Attempts
    picture: Picture

    def measure(self, evidence: Evidence) -> Sequence[float]:
        return read(wrap_around(evidence.problem, self.picture).flatten())  # type: ignore[no-any-return]

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        problem = evidence.problem
        fails = wrap_around(problem, self.picture) > self.limit
        yield self.attempts.without(fails & wrapped_pixels(problem, self.picture), context)

    def doubt(self, verdict: Verdict) -> str:
        return (
            "the operator wraps round the frame, but y does not, so its edges come back as they "
            'are; pass Blur(kernel, padding="reflect")'
        )


@dataclass
class Outliers(Check[Evidence]):
    """The largest residual, over its level or the typical residual."""

    name, limit = "outliers", 8.0
    attempts: Attempts
    picture: Picture

    def measure(self, evidence: Evidence) -> Sequence[float]:
        return read(self._sizes(evidence).amax(1))  # type: ignore[no-any-return]

    @staticmethod
    def _sizes(evidence: Evidence) -> Tensor:
        sizes = evidence.residuals[0].abs()
        typical = median(sizes[:, :: sizes.shape[1] // 4096 | 1]) / MEDIAN_SQUARE**0.5
        return sizes / typical[:, None].clamp(min=1)

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        sizes = evidence.problem.flattening.as_planes(self._sizes(evidence))
        peaks = per_image(sizes.flatten(1).amax(1))
        marks = ((sizes > self.limit / 2) & (peaks > self.limit)).any(1, keepdim=True)
        yield self.attempts.without(dilated(marks) & self.picture.observed, context)

    def doubt(self, verdict: Verdict) -> str:
        return (
            f"some pixels of y are sharper than the operator allows, by up to {verdict.first:.0f} "
            "times the noise, and come back as they are; check the kernel, or hide text and hot "
            "pixels with Mask(seen) @ operator"
        )


@dataclass
class Misfit(Check[Evidence]):
    """The root mean square of the residuals, over their levels."""

    name, limit = "misfit", 2.0
    attempts: Attempts

    def measure(self, evidence: Evidence) -> Sequence[float]:
        return read(self._misfits(evidence))  # type: ignore[no-any-return]

    @staticmethod
    def _misfits(evidence: Evidence) -> Tensor:
        residuals, counts = evidence.residuals
        return (residuals.square().sum(1) / counts.sum(1).clamp(min=1)).sqrt()

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        if self.attempts.is_sigma_given and self.attempts.picture and self.attempts.measured_sigma is not None:
            sigma, fails = evidence.problem.noise.sigma, self._misfits(evidence) > self.limit
            yield self.attempts.with_sigma(sigma.maximum(self.attempts.measured_sigma * per_image(fails)), context)

    def doubt(self, verdict: Verdict) -> str:
        seen = f"the result missed y by {verdict.first:.2g} times sigma"
        if verdict.passed:
            return f"{seen}, so the noise in y was measured and used instead; pass a larger sigma"
        return f"{seen}, so it may be wrong; check the operator and the bounds, or raise sigma"


@dataclass
class Ringing(Check[Evidence]):
    """How far the result goes both above and below the picture, over the picture's range."""

    name, limit = "ringing", 0.046
    attempts: Attempts
    picture: Picture

    def measure(self, evidence: Evidence) -> Sequence[float]:
        found = overshoot(evidence.result.detach(), self.picture, evidence.problem.unmeasured)
        return read(found)  # type: ignore[no-any-return]

    def safer(self, evidence: Evidence, context: Context) -> Iterator[Tensor]:
        attempts, sigma = self.attempts, evidence.problem.noise.sigma
        if attempts.is_sigma_given and (measured := attempts.measured_sigma) is not None:
            is_low = measured > _GENTLER * sigma
            sigma = sigma.maximum(measured)
            if any(read(is_low.flatten())):
                yield attempts.with_sigma(sigma, context).where(is_low, evidence.result)
        gentle = attempts.with_sigma(_GENTLER * sigma, context)
        yield attempts.bounded(damped(gentle, evidence.problem, self.picture))
        yield attempts.bounded(self.picture.unrestored())

    def doubt(self, verdict: Verdict) -> str:
        return (
            f"the result rang outside the range of y by {verdict.first:.0%}, so it was redone more "
            "gently; the kernel may be too wide or sigma too small. If the scene is a fine "
            "pattern, pass its range as bounds=(low, high)"
        )
