"""From coarse to fine, with several kernels at once, of which the spectra choose the best.

A kernel can only be found at a scale where it is a few pixels wide. Its size is unknown, so a new
candidate starts from a point at each scale but the finest few. That is a beam search.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.threads import Item, Result, run_tasks
from ..ops._convolution import fast_length
from ..ops._device import read
from . import shapes
from .constants import CONSTANTS, Constants, Parameters
from .crop import Crop
from .edges import Edges
from .families import best_disc, best_line
from .least_squares import Quadratic, minimised, sparsity_penalty
from .spectra import Spectra

_STEP = 2**0.5  # Between scales.
_FIRST_RADIUS = 2.5  # That a candidate starts with.
_LEAST_RADIUS, _MOST_RADIUS = 7, 120  # Of the candidates, at full size.
_RADII_IN_A_SIDE = 8  # A larger kernel leaves too little of the picture clear of its borders.
_FINE_RADIUS = 15  # From which the constants are `fine`.
_GROWN = 7  # From this radius on, candidates compete.
_MOST_FITTED = 40  # A larger kernel is fitted to a reduced picture, and then enlarged.
_MARGIN = 3  # Pixels round a kernel, for it to grow into.
_BEAM, _ITERATIONS, _LAST_ITERATIONS = 2, 5, 8
_COST_OF_A_PIXEL = 2e-5
_LEAST_LEAD = 2e-3  # Of a disc or a line over no blur. Both are in the units of `Spectra.misfits`.


class Candidate(NamedTuple):
    kernel: Tensor
    radius: float  # The most that it may have at its scale.


class Found(NamedTuple):
    kernel: Tensor  # At the `scale`.
    scale: float
    crop: Crop


def search(crop_at: Callable[[float], Crop], side: int) -> Found:
    """`crop_at` takes a scale, and `side` is the whole picture's shorter one."""
    largest = min(side / _RADII_IN_A_SIDE, _MOST_RADIUS)
    found = refined(coarse_to_fine(crop_at, _LEAST_RADIUS, largest, CONSTANTS), CONSTANTS)
    return found._replace(kernel=_or_simpler(found.kernel, found.crop))


def coarse_to_fine(
    crop_at: Callable[[float], Crop], least: float, largest: float, constants: Constants
) -> Found:
    """The best of the candidates whose radii at full size are in this range."""
    coarsest = max(int(math.log(largest / _FIRST_RADIUS, _STEP)), 0)
    candidates: list[Candidate] = []
    for level in reversed(range(coarsest + 1)):
        scale = _STEP**-level
        crop = crop_at(scale)
        candidates = [_enlarged(one) for one in candidates]
        if _FIRST_RADIUS / scale >= least or not candidates:
            first = shapes.with_radius(shapes.point(crop.pixels), math.ceil(_FIRST_RADIUS))
            candidates.append(Candidate(first, _FIRST_RADIUS))
        candidates = _each(partial(_improved, crop=crop, constants=constants), candidates, crop)
        candidates = _best(candidates, crop)
        if _enlarged_radius(candidates[0]) > _MOST_FITTED:
            break
        candidates = [one for one in candidates if _enlarged_radius(one) <= _MOST_FITTED]
    return Found(candidates[0].kernel, scale, crop)


def refined(found: Found, constants: Constants) -> Found:
    kernel, _, crop = found
    kernel = shapes.with_radius(kernel, shapes.reach(kernel) + _MARGIN)
    spectra = spectra_for(crop, len(kernel))
    kernel = shapes.with_radius(kernel, min(len(kernel), spectra.side - 1) // 2)
    kernel = _fitted(kernel, crop, constants.last, _LAST_ITERATIONS, spectra, constants.spectra)
    return found._replace(kernel=kernel)


def _each(function: Callable[[Item], Result], items: list[Item], crop: Crop) -> list[Result]:
    """The arrays are too small for torch's own threads, so on a CPU each item gets a thread."""
    return run_tasks(function, items) if crop.pixels.is_cpu else list(map(function, items))


def block_side(kernel_side: int) -> int:
    """A block must hold the kernel's autocorrelation."""
    return 2 * fast_length(max(round(1.1 * kernel_side), 32))


def spectra_for(crop: Crop, kernel_side: int) -> Spectra:
    return Spectra.of(crop, block_side(kernel_side)).grouped()


def _enlarged_radius(candidate: Candidate) -> int:
    wanted = _STEP * shapes.reach(candidate.kernel) + _MARGIN
    return math.ceil(min(wanted, _STEP * candidate.radius) - 1e-6)


def _enlarged(candidate: Candidate) -> Candidate:
    kernel = shapes.enlarged(candidate.kernel, _STEP, _enlarged_radius(candidate))
    return Candidate(kernel, _STEP * candidate.radius)


def _improved(candidate: Candidate, crop: Crop, constants: Constants) -> Candidate:
    share = min(
        math.log(candidate.radius / _FIRST_RADIUS) / math.log(_FINE_RADIUS / _FIRST_RADIUS), 1
    )
    pairs = zip(constants.coarse, constants.fine, strict=True)
    between = Parameters(*(coarse ** (1 - share) * fine**share for coarse, fine in pairs))
    return candidate._replace(kernel=_fitted(candidate.kernel, crop, between, _ITERATIONS))


def _fitted(
    kernel: Tensor,
    crop: Crop,
    constants: Parameters,
    iterations: int,
    spectra: Spectra | None = None,
    weight: float = 0.0,
) -> Tensor:
    """Spectra only refine a kernel. From a poor one they lead to another with the same power."""
    edges, model = Edges.of(crop, kernel), None
    for _ in range(iterations):
        hessian, rhs = edges.cost(kernel, constants)
        penalty = constants.sparsity * (kernel * rhs).sum()
        rhs = rhs - penalty * sparsity_penalty(kernel, constants.faint)
        if spectra is not None:
            cost, model = spectra.cost(kernel, model)
            hessian, rhs = hessian + weight * cost.hessian, rhs + weight * cost.rhs
        kernel = minimised(Quadratic(hessian, rhs), kernel, constants.smoothness)
        kernel = shapes.pruned(kernel, constants.dropped)
    return kernel


def _cost(kernel: Tensor, spectra: Spectra) -> Tensor:
    """Its area counts too, or a large kernel could fit the scene itself."""
    return spectra.misfit(kernel) + _COST_OF_A_PIXEL * shapes.area(kernel)


def _best(candidates: list[Candidate], crop: Crop) -> list[Candidate]:
    """The best of those that are grown, in order, and then the others."""
    grown = [one for one in candidates if one.radius >= _GROWN]
    if len(grown) > 1:
        spectra = spectra_for(crop, max(len(one.kernel) for one in grown))
        costs = read(torch.stack(_each(lambda one: _cost(one.kernel, spectra), grown, crop)))
        grown = [grown[n] for n in sorted(range(len(grown)), key=costs.__getitem__)]
    return grown[:_BEAM] + [one for one in candidates if one.radius < _GROWN]


def _or_simpler(kernel: Tensor, crop: Crop) -> Tensor:
    """A disc or a line, if that fits as well as the kernel and better than no blur."""
    spectra = spectra_for(crop, len(kernel))

    def misfits(kernels: list[Tensor]) -> list[float]:
        return read(torch.stack(_each(spectra.misfit, kernels, crop)))  # type: ignore[no-any-return]

    disc, line = best_disc(spectra, misfits), best_line(spectra, misfits)
    of_none, of_kernel, of_disc, of_line = misfits([shapes.point(kernel), kernel, disc, line])
    # A thin path is seldom wrong, so a simpler kernel must beat it by more than chance would.
    is_path = not (shapes.spare_area(kernel) or shapes.is_isotropic(kernel))
    lead = _LEAST_LEAD + crop.pixels.numel() ** -0.5 if is_path else 0
    costs = of_disc + (lead or -_COST_OF_A_PIXEL * read(shapes.area(kernel))), of_line + lead
    simple, misfit = (disc, of_disc) if costs[0] < costs[1] else (line, of_line)
    return simple if min(costs) < of_kernel and misfit < of_none - _LEAST_LEAD else kernel
