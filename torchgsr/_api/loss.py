"""The function behind `GroupSparsityLoss`."""

from typing import Any

import torch
from torch import Tensor

from .. import _backends
from .._inputs.images import as_batch, content_of
from .._inputs.sigma import as_levels
from .._settings import Settings
from .._solvers.energy import energy
from ..ops._statistics import per_image
from .entry import entry
from .running import backend_for


@entry
def group_sparsity(image: Tensor, sigma: Any, *, backend: str) -> Tensor:
    """`(B,)`. It never waits for the device, so NaN gives NaN, as in torch's own losses."""
    batch = as_batch(image, content_of(image), check_layout=False)
    pixels = batch.pixels
    if not len(pixels):
        return pixels.sum((1, 2, 3, 4))
    x = pixels / per_image(as_levels(sigma, pixels).flatten())
    name = backend_for(backend, Settings(), pixels, batch.work_dtype)
    # The kernels need finite numbers. The last term carries a NaN through to the result.
    finite = torch.nan_to_num(x, 0, 0, 0).to(batch.work_dtype)
    return energy(finite, _backends.load(name)) + 0 * x.flatten(1).mean(1)
