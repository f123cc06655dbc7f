"""`torchgsr.restore`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._inputs.images import as_batch, content_of
from .._presets.tuned import annealing
from .._settings import Settings
from .._solvers import restoration
from ..operators import Mask
from .data_terms import choose_term, measure_noise
from .entry import entry
from .inpaint import inpaint_images
from .inverse_problem import InverseProblem, as_inverse_problem, is_plain
from .measurement_noise import MeasurementNoise, given_noise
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
    initial: Any = None,
) -> Image:
    """Recover `x` from `y = Hx + η`: deblurring, super-resolution, compressive sensing and more.

    Args:
        y: The measurements, `operator.A(x)` plus noise. A NumPy array or a PIL image is turned into
            a `(1, C, H, W)` tensor for the operator.
        operator: One of `torchgsr.operators`, a physics of deepinv, any object with the methods `A`
            and `A_adjoint`, or with `initial` any function that autograd can differentiate. It is
            tested first: a wrong adjoint is replaced, and a nonlinear operator is linearised.
        sigma: The noise's standard deviation in the units of `y`: a number, or one for each image.
            It may be 0. Too small a value gives grain and ripples, too large a one blurs. `None`
            measures it, where `y` is itself a picture. A `NoiseModel`, given or measured, weighs
            each measurement, and photon counts get their own likelihood and stay positive.
        preset: As for `denoise`. The paper has no settings for this, so here its presets
            are its patch geometry and rules in the same outer loop as the others.
        backend: As for `denoise`.
        progress: As for `denoise`.
        callback: As for `denoise`.
        bounds: The least and the greatest value of `x`, either of which may be `None`. With
            `(0, None)`, stars on a dark sky do not ring below zero.
        initial: A first guess, as the operator takes images. A nonlinear one needs a fair guess.

    Returns:
        An image of the type, dtype and device of `y`, and of the size that the operator measures.

    Examples:
        >>> reduce = torchgsr.operators.Downsample(2)
        >>> torchgsr.restore(torch.rand(16, 16), reduce, 0.01, preset="fast").shape
        torch.Size([32, 32])
    """
    options = Options.checked(preset, backend, progress, callback)
    if isinstance(y, Tensor) and y.ndim == 4 and not len(y) and hasattr(operator, "A_adjoint"):
        return operator.A_adjoint(y.new_zeros(1, *y.shape[1:]))[:0]  # type: ignore[no-any-return]
    return _restore(y, operator, sigma, initial, "image", options, _as_bounds(bounds))  # type: ignore[no-any-return]


@entry
def restore_video(
    y: Image,
    operator: Any,
    sigma: Any = None,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
    bounds: Bounds | None = None,
    initial: Any = None,
) -> Image:
    """Recover a clip from its measurements: snapshot compressive imaging, holes, blur and more.

    Patches span frames, as in `denoise_video`. The other arguments are as for `restore`.

    Args:
        y: The measurements, `operator.A(clip)` plus noise.
        operator: As for `restore`, but it takes clips, `(B, T, C, H, W)`. With a `Mask`, `y` is the
            clip itself, in any form that `denoise_video` takes.

    Returns:
        A clip of the dtype and on the device of `y`.

    Examples:
        >>> clip, seen = torch.rand(4, 1, 16, 16), torch.rand(4, 1, 16, 16) > 0.5
        >>> holes = torchgsr.operators.Mask(seen)
        >>> torchgsr.restore_video(clip * seen, holes, 0, preset="fast").shape
        torch.Size([4, 1, 16, 16])
    """
    options = Options.checked(preset, backend, progress, callback)
    return _restore(y, operator, sigma, initial, "video", options, _as_bounds(bounds))  # type: ignore[no-any-return]


def _restore(
    y: Any,
    operator: Any,
    sigma: Any,
    initial: Any,
    content: str,
    options: Options,
    bounds: Bounds | None,
) -> Any:
    if not is_plain(operator, Mask) or initial is not None:
        problem = as_inverse_problem(y, operator, initial, content)
        return solve(problem, noise_of(sigma, problem), options, bounds)
    batch = as_batch(y, content_of(y, content))
    bounded = replace(batch, give_back=lambda x: batch.give_back(x.clamp(*bounds) if bounds else x))
    with torch_on_one_thread():
        return inpaint_images(bounded, operator.mask, sigma, options)


def noise_of(sigma: Any, problem: InverseProblem) -> MeasurementNoise:
    with torch_on_one_thread():
        return measure_noise(problem) if sigma is None else given_noise(sigma, problem)


def solve(
    problem: InverseProblem, noise: MeasurementNoise, options: Options, bounds: Bounds | None = None
) -> Any:
    term, task, scale, crop, unknown = choose_term(problem, noise)
    images = problem.forms.images
    _, channels, depth, _, _ = images.pixels.shape
    content = images.content if depth > 1 else "image"
    task = "clip" if task == "restore" and content == "video" else task
    schedule = annealing(options.settings, task, channels > 1, content)

    ends = [None if end is None else unknown(end / scale) for end in bounds or ()]

    def give_back(x: Tensor) -> Any:
        x = crop(x) * scale
        return problem.give_back(x.clamp(*bounds) if bounds else x)

    with options.job(images, give_back) as job:
        return give_back(
            restoration.restore(
                term, schedule, job, bound=(lambda x: x.clamp(*ends)) if ends else None
            )
        )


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
