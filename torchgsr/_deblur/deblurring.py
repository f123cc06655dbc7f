"""Deblurring, from top to bottom: choose the borders and the bounds, and then restore."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.context import Context
from .._core.plan import Schedule
from .._inputs.images import as_batch
from .._inverse import restoring
from .._inverse.arguments import as_inverse_problem
from .._inverse.attempts import Attempts
from .._inverse.operator import Operator
from .._inverse.positivity import as_counts_where_suited
from .._inverse.problem import InverseProblem, MeasurementNoise
from .._measure.signal import Piece, Signal
from .._noise.counts import Photons
from .._recording.recorder import record_finding
from ..operators import Blur, Blur3d, Mask
from ..ops._device import moved, read
from ..ops._phase import to_complex
from .periodic import wraps_round

_ESTIMATED_ADVICE = "the blur that was found is not exact, so try a crop, or pass a larger sigma"


@dataclass(frozen=True)
class Deblurring:
    kernels: Tensor  # Cleaned, with their channels first.
    padding: str = "auto"
    least_sigma: float | None = None  # Only for an estimated kernel: a floor on the measured noise.
    # The rest is set from a sample when the work is tiled, so that all tiles are treated alike.
    is_tile: bool = False
    may_be_negative: bool = False
    is_noise_measured: bool = False  # Whether the signal's noise is a sample's, and not the user's.
    photons: Photons | None = None
    scale_as_counts: Tensor | None = None

    def run(self, signal: Signal, context: Context) -> Tensor:
        """Each image of a batch gets its own borders, bounds and noise."""
        if self.least_sigma is not None:
            context = replace(context, advice=_ESTIMATED_ADVICE)
        if len(signal.images) == 1:
            return self._restored(signal, context)
        return EachImage([self] * len(signal.images)).run(signal, context)

    def _restored(self, signal: Signal, context: Context) -> Tensor:
        colours = self.colours_of(signal)
        finish = partial(_finished, signal, self.stays_positive(colours))
        context = context.at(signal.place).part(1, finish)
        return finish(restoring.restore(self.measure(colours), context))

    def colours_of(self, signal: Signal) -> Signal:
        """Alpha is no measurement, unless it has a kernel of its own."""
        channels = signal.images.shape[1]
        if not any(signal.has_alpha) or len(self.kernels) == channels:
            return signal
        observed = None if signal.observed is None else signal.observed[:, : channels - 1]
        return replace(signal, images=signal.images[:, :-1], observed=observed, has_alpha=())

    def stays_positive(self, colours: Signal) -> bool:
        if self.may_be_negative:
            return False
        return bool(read(colours.filled().images.min() >= 0) and read(self.kernels.min() >= 0))

    def measure(self, colours: Signal) -> Attempts:
        """The inverse problem of one image, with its noise and its bounds."""
        attempts = restoring.measure(self._problem(colours), self._sigma(colours))
        if self.least_sigma and not attempts.is_sigma_given:
            _raise_noise(attempts, self.least_sigma)
        if self.is_noise_measured:
            attempts.is_sigma_given = False
        if self.is_noise_measured or self.photons is not None:
            self._share_photons(attempts)
        attempts.problem = self._bounded(attempts, colours)
        return attempts

    def _in_layout(self, images: Tensor) -> Tensor:
        """With the axes that the operator takes."""
        return images if self.kernels.ndim == 4 else images[:, :, 0]

    def _problem(self, colours: Signal) -> InverseProblem:
        y: Any = self._in_layout(colours.images)
        operator = self._blur(colours)
        if colours.observed is not None and not read(colours.observed.all()):
            operator = Mask(self._in_layout(colours.observed)) @ operator
        else:
            y = to_complex(y) if colours.is_complex else y
            y = replace(as_batch(y, colours.content, check_layout=False), work_dtype=colours.dtype)
        return as_inverse_problem(y, operator, None, colours.content)[0]

    def _sigma(self, colours: Signal) -> Any:
        if (levels := colours.sigma) is None:
            return colours.model
        is_map = levels.numel() > 1
        return self._in_layout(levels.expand_as(colours.images)) if is_map else levels.flatten()

    def _bounded(self, attempts: Attempts, colours: Signal) -> InverseProblem:
        problem, is_crushed = attempts.problem, _has_crushed_shadows(attempts)
        if self.stays_positive(colours) and not is_crushed:
            problem = replace(problem, bounds=(0.0, None))
        if not self.is_tile:
            return as_counts_where_suited(problem)
        if self.scale_as_counts is None or is_crushed:
            return replace(problem, scale_as_counts=None)
        return replace(problem, scale_as_counts=moved(self.scale_as_counts, problem.like))

    def _blur(self, colours: Signal) -> Operator:
        padding = self.padding
        if padding == "auto":
            first_axis = colours.images.ndim - self.kernels[0].ndim
            sides = list(enumerate(self.kernels.shape[1:], first_axis))
            fits = all(side <= colours.images.shape[axis] + 1 for axis, side in sides)
            axes = [axis for axis, side in sides if side > 1]
            wraps = fits and colours.observed is None and wraps_round(colours.images, axes)
            padding = "circular" if wraps else "reflect"
            if wraps:
                record_finding(
                    "kernel", "opposite edges match, so the blur was taken to wrap round"
                )
        return (Blur3d if self.kernels.ndim == 4 else Blur)(self.kernels, padding)

    def _share_photons(self, attempts: Attempts) -> None:
        problem, photons = attempts.problem, self.photons
        if photons is not None and not _has_crushed_shadows(attempts):
            photons = Photons(*(moved(one, problem.like) for one in photons))
        else:
            photons = None
        attempts.problem = replace(problem, noise=problem.noise._replace(photons=photons))


@dataclass(frozen=True)
class EachImage:
    """A task of its own for each image of a batch."""

    tasks: Sequence[Schedule]

    def run(self, signal: Signal, context: Context) -> Tensor:
        share, numbered = 1 / len(self.tasks), enumerate(self.tasks)
        results = [task.run(signal.take([Piece(n)]), context.part(share)) for n, task in numbered]
        return context.observer.show(torch.cat(results))


def _raise_noise(attempts: Attempts, least: float) -> None:
    """A kernel's errors do not follow the brightness, so one level serves, with a faster step."""
    noise = attempts.problem.noise
    if noise.photons is None or read(noise.sigma.min()) < least:
        noise = MeasurementNoise(noise.sigma.clamp(min=least))
        attempts.problem = replace(attempts.problem, noise=noise)


def _has_crushed_shadows(attempts: Attempts) -> bool:
    """Then the scene that explains the picture goes below black."""
    known = (attempts.problem.unmeasured, attempts.plateaus)
    return any(one is not None and read(one.too_dark.any()) for one in known)


def _finished(signal: Signal, is_positive: bool, colours: Tensor) -> Tensor:
    """With the alpha and the no-data pixels as they were."""
    colours = colours.clamp(min=0) if is_positive else colours
    result = torch.cat([colours, signal.images[:, colours.shape[1] :]], 1)
    return result if signal.observed is None else result.where(signal.observed, signal.images)
