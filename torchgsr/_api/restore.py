"""`torchgsr.restore`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from torch import Tensor

from .._inputs.images import as_batch
from .._presets.tuned import annealing
from .._settings import Settings
from .._solvers.restoration import group_prior, restore_batch
from ..operators import Mask
from .entry import entry
from .inpaint import inpaint_images
from .inverse_problem import as_inverse_problem
from .measurement_noise import measurement_level
from .running import Callback, Image, Options

Bounds = tuple[float | None, float | None]


@entry
def restore(
    y: Image,
    operator: Any,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    bounds: Bounds | None = None,
) -> Image:
    """Recover `x` from `y = Hx + η`: deblurring, super-resolution, compressive sensing and more.

    Args:
        y: The measurements, `operator.A(x)` plus noise. A NumPy array or a PIL image is turned into
            a `(1, C, H, W)` tensor for the operator.
        operator: One of `torchgsr.operators`, a linear physics of deepinv, or any object with the
            methods `A` and `A_adjoint`.
        sigma: The noise's standard deviation in the units of `y`: a number, or one for each image.
            It may be 0. Too small a value gives grain and ripples, too large a one blurs. `None`
            measures it, where `y` is itself a picture, and a `NoiseModel` stands for one level.
        preset: As for `denoise`. The paper has no settings for this, so here its presets
            are its patch geometry and rules in the same outer loop as the others.
        backend: As for `denoise`.
        progress: As for `denoise`.
        callback: As for `denoise`.
        bounds: The least and the greatest value of `x`, either of which may be `None`. With
            `(0, None)`, stars on a dark sky do not ring below zero.

    Returns:
        An image of the type, dtype and device of `y`, and of the size that the operator measures.
    """
    options, bounds = Options.checked(preset, backend, progress, callback), _as_bounds(bounds)
    if isinstance(operator, Mask):
        batch = as_batch(y, "volume" if getattr(y, "ndim", 0) == 5 else "image")
        bounded = replace(
            batch, give_back=lambda x: batch.give_back(x.clamp(*bounds) if bounds else x)
        )
        return inpaint_images(bounded, operator.mask, sigma, options)  # type: ignore[no-any-return]
    if isinstance(y, Tensor) and y.ndim == 4 and not len(y):  # FFTs refuse an empty batch.
        return operator.A_adjoint(y.new_zeros(1, *y.shape[1:]))[:0]  # type: ignore[no-any-return]
    problem = as_inverse_problem(y, operator)
    images, scale = problem.data.projection, problem.scale
    levels = measurement_level(sigma, problem, operator)
    schedule = annealing(options.settings, "restore", images.shape[1] > 1, images.shape[2] > 1)
    scaled = bounds and tuple(None if end is None else end / scale for end in bounds)

    def give_back(x: Tensor) -> Any:
        return problem.give_back((x * scale).clamp(*bounds) if bounds else x * scale)

    with options.job(images, problem.work_dtype) as job:
        prior = group_prior(job.group_filter, schedule)
        run = restore_batch(problem.data, levels / scale, schedule, prior, scaled)  # type: ignore[arg-type]
        return give_back(options.finish(run, give_back))  # type: ignore[no-any-return]


def _as_bounds(bounds: Any) -> Bounds | None:
    if bounds is None:
        return None
    if isinstance(bounds, Sequence) and len(bounds) == 2:
        low, high = (
            default if end is None else end
            for end, default in zip(bounds, (-math.inf, math.inf), strict=True)
        )
        if (
            isinstance(low, Real)
            and isinstance(high, Real)
            and low <= high
            and float(low) < math.inf
            and float(high) > -math.inf
        ):
            low, high = (float(end) if math.isfinite(end) else None for end in (low, high))
            return None if low is None and high is None else (low, high)
    raise ValueError(
        f"bounds must be (low, high) with low <= high, such as (0, None), got {bounds!r}"
    )
