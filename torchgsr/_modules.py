"""The functions as `nn.Module`s. They have no tensors of their own, so they follow their input."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from . import _backends
from ._api.denoise import denoise
from ._api.inpaint import inpaint
from ._api.restore import restore
from ._api.stacks import denoise_video, denoise_volume
from ._inputs.axes import warn_if_clips
from ._inputs.images import check_content
from ._settings import Settings, as_settings

# For each content, the function and the axis of the channels.
_DENOISERS: dict[str, tuple[Callable[..., Tensor], int]] = {
    "image": (denoise, 1),
    "video": (denoise_video, -3),
    "volume": (denoise_volume, -4),
}


def register_rule(module: nn.Module, preset: str | Settings) -> None:
    """A rule that is a module becomes a child, so it is saved, moved and trained with the rest."""
    rule = getattr(preset, "rule", None)
    module._modules.pop("rule", None)
    if isinstance(rule, nn.Module):
        module.add_module("rule", rule)


class _Configured(nn.Module):
    def __init__(self, preset: str | Settings = "balanced", backend: str = "auto") -> None:
        super().__init__()
        as_settings(preset)
        _backends.check_name(backend)
        self.preset, self.backend = preset, backend

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "preset":
            register_rule(self, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        register_rule(self, self.preset)

    @property
    def _options(self) -> dict[str, Any]:
        """A replica of this module has its own copy of the rule, which the preset lacks."""
        preset, rule = self.preset, self._modules.get("rule")
        if rule is not None and isinstance(preset, Settings):
            preset = replace(preset, rule=rule)
        return {"preset": preset, "backend": self.backend}

    def extra_repr(self) -> str:
        return f"preset={self.preset!r}, backend={self.backend!r}"


class Denoiser(_Configured):
    """`denoise` as a module, called as deepinv calls its denoisers.

    Args:
        preset: As for `denoise`.
        backend: As for `denoise`.
        content: `"image"`, `"video"` or `"volume"`: it then takes what `denoise`, `denoise_video`
            or `denoise_volume` takes. By default five axes are volumes, and fewer are images.

    Examples:
        >>> torchgsr.Denoiser("fast")(torch.rand(2, 3, 32, 32), 0.1).shape
        torch.Size([2, 3, 32, 32])
    """

    content: str | None = None  # Modules that were saved without one get this.

    def __init__(
        self,
        preset: str | Settings = "balanced",
        backend: str = "auto",
        *,
        content: str | None = None,
    ) -> None:
        super().__init__(preset, backend)
        check_content(content or "image")
        self.content = content

    def forward(self, image: Tensor, sigma: Any = None, *args: Any, **kwargs: Any) -> Tensor:
        """Denoise `image` at level `sigma`, or at an estimated level.

        Further arguments, which deepinv hands to every denoiser alike, are ignored.
        """
        dims = image.ndim if isinstance(image, Tensor) else 0
        if self.content is None and dims == 5:
            warn_if_clips(image.shape)
        function, axis = _DENOISERS[self.content or ("volume" if dims == 5 else "image")]
        # A network's features can have any shape, so the channels' axis is not guessed from it.
        return function(image, sigma, channel_axis=axis if dims > 3 else None, **self._options)

    def extra_repr(self) -> str:
        return super().extra_repr() + f", content={self.content!r}" * (self.content is not None)

    @staticmethod
    def _handle_sigma(sigma: Any, batch_size: int = 1, ndim: int = 1, **placement: Any) -> Tensor:
        """deepinv's wrappers ask their denoiser for a level in a shape that broadcasts."""
        placement = {key: placement.get(key) for key in ("device", "dtype")}
        levels = torch.as_tensor(sigma, **placement)
        if levels.numel() not in (1, batch_size):
            return levels
        return levels.reshape(-1, *[1] * (ndim - 1)).expand(batch_size, *[1] * (ndim - 1))


class Inpainter(_Configured):
    """`inpaint` as a module. It takes the same arguments as `Denoiser`.

    Examples:
        >>> torchgsr.Inpainter("fast")(torch.rand(32, 32), torch.rand(32, 32) > 0.5).shape
        torch.Size([32, 32])
    """

    def forward(self, image: Tensor, mask: Any, sigma: Any = 0.0) -> Tensor:
        """Fill `image` where `mask` is zero."""
        return inpaint(image, mask, sigma=sigma, **self._options)


class Restorer(_Configured):
    """`restore` as a module. It takes the same arguments as `Denoiser`.

    Examples:
        >>> blur = torchgsr.operators.Blur(torch.ones(3, 3) / 9)
        >>> torchgsr.Restorer("fast")(torch.rand(32, 32), blur, 0.01).shape
        torch.Size([32, 32])
    """

    def forward(self, y: Tensor, operator: Any, sigma: Any = None, bounds: Any = None) -> Tensor:
        """Recover the image that `operator` measured as `y`."""
        return restore(y, operator, sigma, **self._options, bounds=bounds)
