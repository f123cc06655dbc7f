"""The functions as `nn.Module`s. They hold settings and no tensors, so they follow their input."""

from typing import Any

import torch
from torch import Tensor, nn

from . import _backends
from ._api.denoise import denoise
from ._api.inpaint import inpaint
from ._api.restore import restore
from ._api.stacks import denoise_volume
from ._settings import Settings, as_settings


class _Configured(nn.Module):
    def __init__(self, preset: str | Settings = "balanced", backend: str = "auto") -> None:
        super().__init__()
        as_settings(preset)
        _backends.check_name(backend)
        self.preset, self.backend = preset, backend

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}, backend={self.backend!r}"


class Denoiser(_Configured):
    """`denoise` as a module, called as deepinv calls its denoisers.

    Args:
        preset: As for `denoise`.
        backend: As for `denoise`.
    """

    def forward(self, image: Tensor, sigma: Any = None, *args: Any, **kwargs: Any) -> Tensor:
        """Denoise `image` at level `sigma`, or at an estimated level.

        A 5-D tensor is volumes, `(B, C, D, H, W)`. Further arguments, which deepinv hands to every
        denoiser alike, are ignored.
        """
        function = denoise_volume if getattr(image, "ndim", 0) == 5 else denoise
        return function(image, sigma, preset=self.preset, backend=self.backend)

    @staticmethod
    def _handle_sigma(sigma: Any, batch_size: int = 1, ndim: int = 1, **placement: Any) -> Tensor:
        """deepinv's wrappers ask their denoiser for a level in a shape that broadcasts."""
        placement = {key: placement.get(key) for key in ("device", "dtype")}
        levels = torch.as_tensor(sigma, **placement)
        if levels.numel() not in (1, batch_size):
            return levels
        return levels.reshape(-1, *[1] * (ndim - 1)).expand(batch_size, *[1] * (ndim - 1))


class Inpainter(_Configured):
    """`inpaint` as a module. It takes the same arguments as `Denoiser`."""

    def forward(self, image: Tensor, mask: Any, sigma: Any = 0.0) -> Tensor:
        """Fill `image` where `mask` is zero."""
        return inpaint(image, mask, sigma=sigma, preset=self.preset, backend=self.backend)


class Restorer(_Configured):
    """`restore` as a module. It takes the same arguments as `Denoiser`."""

    def forward(self, y: Tensor, operator: Any, sigma: Any = None, bounds: Any = None) -> Tensor:
        """Recover the image that `operator` measured as `y`."""
        return restore(y, operator, sigma, preset=self.preset, backend=self.backend, bounds=bounds)
