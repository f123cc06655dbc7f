"""The stages that take an inverse problem to the one that the solver sees, and back."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._core.plan import Inverse, Stage, unchanged
from ..ops._phase import clamp_magnitudes, constant_phase, rotated
from ..ops._statistics import LARGEST_SIGMA, image_peaks, per_image, saturated
from .complex_operators import outside_support
from .problem import InverseProblem
from .terms.protocol import Linear

StagedProblem = tuple[InverseProblem, Inverse]


def keep_in_bounds(problem: InverseProblem) -> StagedProblem:
    """The result is clamped again, since the solver's last data step can leave the bounds."""
    return problem, partial(bounded, problem)


def bounded(problem: InverseProblem, x: Tensor) -> Tensor:
    if not problem.bounds:
        return x
    clamp = clamp_magnitudes if problem.flattening.is_complex else torch.clamp
    return clamp(x, *problem.bounds)


def for_complex_images(problem: InverseProblem) -> list[Stage]:
    """No stages if there are counts or clipping, as those apply to each part as measured."""
    is_plain = problem.unmeasured is None and problem.noise.photons is None
    is_complex_linear = problem.flattening.times_i is not None
    return [remove_global_phase, keep_to_support] if is_complex_linear and is_plain else []


def remove_global_phase(problem: InverseProblem) -> StagedProblem:
    """Otherwise it would change the solver's levels, which come from the spread of each part."""
    y, times_i, initial = problem.y, problem.flattening.times_i, problem.initial
    assert times_i is not None and problem.linear is not None
    peaks = y.detach().abs().amax(1, keepdim=True).clamp(min=torch.finfo(y.dtype).tiny)
    projection = problem.linear.adjoint(y / peaks)
    with torch_on_one_thread():
        phase = constant_phase(projection)[: len(y), :1]
    y = phase.real.view(-1, 1) * y - phase.imag.view(-1, 1) * times_i(y)
    initial = None if initial is None else rotated(initial, phase.conj())
    return replace(problem, y=y, initial=initial), lambda x: rotated(x, phase)


def keep_to_support(problem: InverseProblem) -> StagedProblem:
    """Coil maps are 0 outside the body, and the prior would fill that space with a haze."""
    assert problem.linear is not None
    is_outside = outside_support(problem.linear, problem.y)
    return problem, lambda x: x.masked_fill(is_outside, 0)


def extend_scene(problem: InverseProblem) -> StagedProblem:
    """The borders were blurred with pixels outside the frame, so solve for those too."""
    border, initial = problem.operator._edge_blur, problem.initial
    assert border is not None
    like, initial = border.pad(problem.like), None if initial is None else border.pad(initial)
    return replace(problem, linear=_unpadded(problem), like=like, initial=initial), border.crop


def transform_kernel(problem: InverseProblem) -> StagedProblem:
    """Take a circular blur's FFT once, and not each time that it is applied."""
    return replace(problem, linear=_unpadded(problem)), unchanged


def _unpadded(problem: InverseProblem) -> Linear:
    flattening = problem.flattening
    unpadded = problem.operator._unpadded(flattening.images.give_back(problem.like))
    return Linear(flattening.forward(unpadded.A), flattening.adjoint(unpadded.A_adjoint))


def normalise(problem: InverseProblem) -> StagedProblem:
    """To units in which `Hᵀy` has a peak of 1. With no first guess, the guess is 0."""
    assert problem.linear is not None
    peaks = problem.y.detach().abs().amax(1, keepdim=True)
    unit = (peaks / 2.0**64).clamp(min=1)  # So that the adjoint of the largest floats is finite.
    projection = problem.linear.adjoint(problem.y / unit)
    scale = saturated(_peaks(projection, problem) * per_image(unit))
    initial = torch.zeros_like(projection) if problem.initial is None else problem.initial / scale
    sigma = (problem.noise.sigma / scale).fmin(LARGEST_SIGMA * (1 + per_image(peaks) / scale))
    y = problem.y / scale.view(-1, 1)[: len(peaks)]
    return _scaled(replace(problem, y=y, initial=initial), sigma, scale)


def normalise_nonlinear(problem: InverseProblem) -> StagedProblem:
    """The image and the weighted measurements each get a unit of their own."""
    assert problem.initial is not None
    scale, noise = _peaks(problem.initial, problem), problem.noise
    unit = problem.y.detach().abs().amax(1, keepdim=True).clamp(min=1e-30)
    weights = (1 if noise.weights is None else noise.weights) / unit

    def forward(x: Tensor) -> Tensor:
        return weights * problem.forward(x * scale)

    y, initial = weights * problem.y, problem.initial / scale
    scaled = replace(problem, forward=forward, y=y, initial=initial)
    return _scaled(scaled, noise.sigma / per_image(unit), scale)


def weigh(problem: InverseProblem) -> StagedProblem:
    """Give all the measurements the same noise."""
    weights = problem.noise.weights
    assert problem.linear is not None and weights is not None
    linear = problem.linear.weighted(weights)
    return replace(problem, linear=linear, y=weights * problem.y), unchanged


def _scaled(problem: InverseProblem, sigma: Tensor, scale: Tensor) -> StagedProblem:
    bounds = [None if end is None else end / scale for end in problem.bounds]
    problem = replace(problem, noise=problem.noise._replace(sigma=sigma), bounds=bounds)
    return problem, lambda x: saturated(x * scale)


def _peaks(images: Tensor, problem: InverseProblem) -> Tensor:
    peaks = image_peaks(images)
    peaks = peaks if len(problem.y) == len(images) else peaks.amax().expand_as(peaks)
    return peaks.where(peaks > 0, 1)
