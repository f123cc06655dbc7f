"""`torchgsr.restore`."""

from typing import Any

import torch
from torch import Tensor

from .._inputs.sigma import as_image_sigma
from .._presets.tuned import annealing
from .._settings import Settings, as_settings
from .._solvers.restoration import group_prior, restore_batch
from ..operators import Mask
from ..ops._device import without_autocast
from .inpaint import inpaint
from .inverse_problem import as_inverse_problem
from .running import Callback, Image, backend_for, eager, filtering


@eager
def restore(
    y: Image,
    operator: Any,
    sigma: Any,
    *,
    preset: str | Settings = "balanced",
    backend: str = "auto",
    progress: bool = False,
    callback: Callback | None = None,
) -> Image:
    """Recover `x` from `y = Hx + η`: deblurring, super-resolution, compressive sensing and more.

    Args:
        y: The measurements, `operator.A(x)` plus noise. A NumPy array or a PIL image is turned into
            a `(1, C, H, W)` tensor for the operator.
        operator: One of `torchgsr.operators`, a linear physics of deepinv, or any object with the
            methods `A` and `A_adjoint`.
        sigma: The noise's standard deviation in the units of `y`: a number, or one for each image.
            It may be 0. Too small a value gives grain and ripples, too large a one blurs.
        preset: As for `denoise`. The paper has no settings for this, so here its presets
            are its patch geometry and rules in the same outer loop as the others.
        backend: As for `denoise`.
        progress: As for `denoise`.
        callback: As for `denoise`.

    Returns:
        An image of the type, dtype and device of `y`, and of the size that the operator measures.
    """
    if isinstance(operator, Mask):
        options = {"preset": preset, "backend": backend, "progress": progress, "callback": callback}
        return inpaint(y, operator.mask, sigma=sigma, **options)  # type: ignore[arg-type]
    settings = as_settings(preset)
    if isinstance(y, Tensor) and y.ndim == 4 and not len(y):  # FFTs refuse an empty batch.
        return operator.A_adjoint(y.new_zeros(1, *y.shape[1:]))[:0]
    with without_autocast(y.device if isinstance(y, Tensor) else torch.device("cpu")):
        problem = as_inverse_problem(y, operator)
        images = problem.data.projection
        levels = as_image_sigma(sigma, images)
        chosen = backend_for(backend, settings, images, levels)
        schedule = annealing(settings, "restore", colour=images.shape[1] > 1)
        with filtering(chosen, len(images), progress) as group_filter:
            prior = group_prior(group_filter, schedule)
            for x in restore_batch(problem.data, levels / problem.scale, schedule, prior):
                if callback is not None:
                    callback(problem.give_back(x))
        return problem.give_back(x)
