"""Choosing the data term. This is the only place that asks what an operator is like."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers.terms.algebra import conjugate_gradients, probe, squared_norm
from .._solvers.terms.least_squares import ClosedForm, ConjugateGradients
from .._solvers.terms.nonlinear import Nonlinear
from .._solvers.terms.photons import PhotonCounts
from .._solvers.terms.protocol import DataTerm, Linear, Map
from ..operators import Blur, RandomProjection
from ..ops._convolution import Convolution, Unpadded, filter_on_canvas
from ..ops._device import read
from ..ops._statistics import image_means, image_peaks, per_image
from .flat_operator import linearised
from .inverse_problem import InverseProblem, is_plain
from .measurement_noise import MeasurementNoise, noise_in_picture, noise_in_projections
from .probing import agree

Correction = Callable[[Tensor, Tensor], Tensor]

_STEPS, _TOLERANCE = 12, 0.02


class Setup(NamedTuple):
    term: DataTerm
    task: str  # Its rows in the table of schedules.
    scale: Tensor  # (B, 1, 1, 1, 1). The term's images are in this unit.
    crop: Map  # From the term's images to the user's frame.
    unknown: Map = lambda x: x  # From a value of the image to the one that the prior sees.


def measure_noise(problem: InverseProblem) -> MeasurementNoise:
    if is_plain(problem.operator, RandomProjection):
        return noise_in_projections(problem)
    return noise_in_picture(problem, is_picture=is_plain(problem.operator, Blur))


def choose_term(problem: InverseProblem, noise: MeasurementNoise) -> Setup:
    if problem.linear is None:
        return _nonlinear(problem, noise)
    operator, initial, correction = problem.linear, problem.initial, None
    crop: Map = lambda x: x  # noqa: E731
    if is_plain(problem.operator, Blur):
        convolution = problem.operator._convolution
        if not convolution.circular:
            # The borders were blurred with pixels outside the frame, so solve for those too.
            operator, crop = _unpadded(problem, convolution), convolution.crop
            initial = None if initial is None else convolution.pad(initial)
        correction = _by_fourier(problem, operator, convolution)

    y = problem.y
    projection = operator.adjoint(y)
    scale = _peaks(projection, problem)
    y, sigma = y / scale.view(-1, 1)[: len(y)], noise.sigma / scale
    if noise.photons is not None and _is_never_negative(operator, projection):
        term = _photon_counts(problem, operator, noise, initial, projection)
        return Setup(term, "photons", torch.ones_like(scale), crop, term.unknown)
    initial = torch.zeros_like(projection) if initial is None else initial / scale
    if noise.weights is not None:
        operator, y = operator.weighted(noise.weights), noise.weights * y
        correction = _by_diagonal(operator, y)
    else:
        correction = correction or _by_diagonal(operator, y) or _by_deepinv(problem, initial)
    if correction is None:
        return Setup(ConjugateGradients(operator, y, sigma, initial), "restore", scale, crop)
    return Setup(ClosedForm(operator, y, sigma, initial, correction), "restore", scale, crop)


def _peaks(images: Tensor, problem: InverseProblem) -> Tensor:
    peaks = image_peaks(images)
    peaks = peaks if problem.forms.rows == len(images) else peaks.amax().expand_as(peaks)
    return peaks.where(peaks > 0, 1)


def _unpadded(problem: InverseProblem, convolution: Convolution) -> Linear:
    forms = problem.forms
    unpadded = Unpadded(convolution, forms.images.pixels.shape[-2:], forms.measured)
    return Linear(forms.forward(unpadded.A), forms.adjoint(unpadded.A_adjoint))


def _by_fourier(problem: InverseProblem, operator: Linear, convolution: Convolution) -> Correction:
    """`H·Hᵀ` is a convolution of the measurements, so an FFT inverts it where they wrap round.

    Where they do not, that inverse preconditions conjugate gradients.
    """
    forms = problem.forms
    height, width = forms.measured.shape[-2:]
    spectrum, canvas = convolution.gram_spectrum(forms.measured)

    def filtered(rows: Tensor, gains: Tensor) -> Tensor:
        return filter_on_canvas(forms.unflat(rows.flatten(1)), gains, canvas).reshape(rows.shape)

    def correction(residual: Tensor, weight: Tensor) -> Tensor:
        gains = spectrum + weight.view(-1, *[1] * (forms.measured.ndim - 1))
        target = residual.reshape(len(residual), 1, -1, height, width)
        if convolution.circular:
            return operator.adjoint(filtered(target, 1 / gains).flatten(1))
        solved = conjugate_gradients(
            lambda r: filtered(r, gains),
            target,
            None,
            _STEPS,
            _TOLERANCE,
            lambda r: filtered(r, 1 / gains),
        )
        return operator.adjoint(solved.flatten(1))

    return correction


def _by_diagonal(operator: Linear, y: Tensor) -> Correction | None:
    """Masks, snapshots and orthogonal projections have a diagonal `H·Hᵀ`."""
    pattern = probe(y) - 0.5
    diagonal, response = (
        operator.forward(operator.adjoint(one)) for one in (torch.ones_like(y), pattern)
    )
    if not agree(response, diagonal * pattern):
        return None
    return lambda residual, weight: operator.adjoint(
        residual / (diagonal + weight.view(-1, 1)[: len(y)])
    )


def _by_deepinv(problem: InverseProblem, like: Tensor) -> Correction | None:
    """For a physics that knows its own singular values. Some forget what they do not see."""
    physics, forms, operator = problem.operator, problem.forms, problem.linear
    if not (operator and hasattr(physics, "V_adjoint") and hasattr(physics, "prox_l2")):
        return None
    zeros = forms.images.give_back(torch.zeros_like(like))

    def correction(residual: Tensor, weight: Tensor) -> Tensor:
        gamma = 1 / weight.view(-1, *[1] * (zeros.ndim - 1))
        return forms.planes(physics.prox_l2(zeros, forms.unflat(residual), gamma))

    try:
        with torch.no_grad():
            y, weight = operator.forward(probe(like)), squared_norm(operator.normal, like)
            z = correction(y, weight)
            is_right = agree(operator.normal(z) + weight * z, operator.adjoint(y))
    except (RuntimeError, ValueError, TypeError):
        return None
    return correction if is_right else None


def _is_never_negative(operator: Linear, like: Tensor) -> bool:
    """Tried on a few scattered points of light."""
    response = operator.forward((probe(like) > 0.995).to(like.dtype)).detach()
    return bool(read(response.min() >= -1e-4 * response.max(), True))


def _photon_counts(
    problem: InverseProblem,
    operator: Linear,
    noise: MeasurementNoise,
    initial: Tensor | None,
    like: Tensor,
) -> PhotonCounts:
    """Each image's measurements are `black + gain·counts`. Read noise passes for more counts."""
    assert noise.photons is not None
    gain, black, least = noise.photons
    counts = ((problem.y - black.view(-1, 1)) / gain.view(-1, 1)).relu()
    # The operator makes this of a flat image of 1.
    flat = image_means(operator.forward(torch.ones_like(like))[:, None]).clamp(min=1e-30)
    initial = None if initial is None else (initial - black / flat) / gain
    return PhotonCounts(operator, counts, initial, gain, black / flat, least / flat)


def _nonlinear(problem: InverseProblem, noise: MeasurementNoise) -> Setup:
    assert problem.initial is not None
    scale, y = _peaks(problem.initial, problem), problem.y
    unit = y.detach().abs().amax(1, keepdim=True).clamp(min=1e-30)
    weights = (1 if noise.weights is None else noise.weights) / unit

    def function(x: Tensor) -> Tensor:
        return weights * problem.forward(x * scale)

    try:
        jacobian = linearised(function, problem.initial / scale)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"the operator is not linear, and autograd cannot differentiate it twice ({error}); "
            "write it in torch's operations"
        ) from error
    if not read(jacobian.adjoint(probe(y) - 0.5).abs().max() > 0, True):
        raise ValueError(
            "the operator is not linear, and its slope at initial is zero or undefined, so no step "
            "can be taken; pass an initial that is nearer to the image"
        )
    sigma, initial = noise.sigma / per_image(unit), problem.initial / scale
    term = Nonlinear(function, lambda x: linearised(function, x), weights * y, sigma, initial)
    return Setup(term, "restore", scale, lambda x: x)
