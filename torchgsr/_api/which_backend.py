"""`torchgsr.which_backend`."""

from typing import Any

from torch import Tensor

from .._inputs.images import as_batch
from .._settings import Settings, as_settings
from .running import (
    backend_for,
)


def which_backend(
    image: Any, sigma: Any = None, *, preset: str | Settings = "balanced", backend: str = "auto"
) -> str:
    """The name of the back end that a call with these arguments would run on.

    `"auto"` is `"numba"` for float32 and integer work on the CPU that needs no gradient and no
    custom rule, and `"eigh"` otherwise. A named back end that cannot serve the call raises.
    """
    others = [sigma] if isinstance(sigma, Tensor) else []
    return backend_for(backend, as_settings(preset), as_batch(image).pixels, *others)
