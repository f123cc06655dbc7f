"""`torchgsr.GroupSparsityLoss`."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from . import _backends
from ._core.context import backend_for
from ._core.energy import energy
from ._inputs.axes import find_axes, warn_if_clips
from ._inputs.images import as_batch, check_content, content_of
from ._inputs.sigma import as_levels
from ._settings import Settings
from ._torch.entry import entry
from .ops._phase import rotated, smooth_phase
from .ops._statistics import per_image

_REDUCTIONS = "mean", "sum", "none"
_FIRST = "first_sigma"
_LEAST_SHARE = 0.01  # Of its first value, for a learnt σ. An optimiser may step right onto 0.


class GroupSparsityLoss(nn.Module):
    """The prior as a loss, to add to a data term as one would total variation.

    It is low where similar patches make matrices of low rank. Patches are matched anew on each
    call, and the value and the gradient are exact for those groups. A complex image is taken
    without its smooth phase, so a global phase costs nothing.

    Args:
        sigma: The size of detail that costs little, in the input's own units: about a hundredth of
            its range. A smaller one flattens faint texture more. If it requires a gradient, the
            loss gains `t + t²`, where `t` is the log of `sigma` over its first value. The loss is
            then least within a factor of about 2 of that value, and not where the prior is off.
        reduction: `"mean"` or `"sum"` over the batch, or `"none"` for a value for each image.
        backend: As for `denoise`.
        content: As for `Denoiser`. With `"video"`, patches span a clip's frames.

    Examples:
        >>> prior = torchgsr.GroupSparsityLoss()
        >>> bool(prior(torch.rand(32, 32)) > prior(torch.ones(32, 32)))
        True
    """

    content: str | None = None  # Modules that were saved without one get this.
    first_sigma: Tensor  # A buffer, only if `sigma` is learnt.

    def __init__(
        self,
        sigma: Any = 0.01,
        reduction: str = "mean",
        *,
        backend: str = "auto",
        content: str | None = None,
    ) -> None:
        super().__init__()
        check_content(content or "image")
        size = sigma.detach() if isinstance(sigma, Tensor) and sigma.numel() == 1 else sigma
        is_number = isinstance(size, Real) or (isinstance(size, Tensor) and size.numel() == 1)
        if not (is_number and 0 < float(size) < math.inf):
            raise ValueError(f"sigma must be one positive number, such as 0.01, got {sigma!r}")
        if reduction not in _REDUCTIONS:
            raise ValueError(f"reduction must be 'mean', 'sum' or 'none', got {reduction!r}")
        _backends.check_name(backend)
        self.sigma: Any = sigma if isinstance(sigma, Tensor) else float(sigma)
        self.reduction, self.backend, self.content = reduction, backend, content

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "sigma":
            self._note_first_sigma()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if _FIRST not in self._buffers:
            self._note_first_sigma()

    def _note_first_sigma(self) -> None:
        self._buffers.pop(_FIRST, None)
        if isinstance(self.sigma, Tensor) and self.sigma.requires_grad:
            self.register_buffer(_FIRST, self.sigma.detach().abs().clone())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """A state that was saved without the buffer starts anew from its σ."""
        if _FIRST in self._buffers:
            saved = state.get(f"{prefix}sigma", self.sigma)
            state.setdefault(prefix + _FIRST, saved.detach().abs())
        super()._load_from_state_dict(state, prefix, *args)

    def forward(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Nats for each pixel, averaged over each image.

        Args:
            x: Images or feature maps, `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; volumes,
                `(B, C, D, H, W)`; or what `content` says. Further arguments, which deepinv passes,
                are ignored.
        """
        if not isinstance(x, Tensor):
            raise TypeError(f"expected a tensor, got {type(x).__name__}; use torch.as_tensor")
        is_batch = x.ndim > 3
        if self.content is None:
            warn_if_clips(x.shape)
        else:
            x, is_batch = _as_stacks(x, self.content)
        if _FIRST in self._buffers:
            values = self._with_learnt_sigma(x)
        else:
            values = group_sparsity(x, self.sigma, backend=self.backend)
        if self.reduction == "none":
            return values if is_batch else values[0]
        return values.mean() if self.reduction == "mean" else values.sum()

    def _with_learnt_sigma(self, x: Tensor) -> Tensor:
        """The energy alone falls as σ grows, so the log of the density's normaliser is added.

        σ could then shrink as a fitted image flattens. A log-normal prior on σ stops that.
        """
        sigma = self.sigma.abs().maximum(_LEAST_SHARE * self.first_sigma).reshape(())
        log = (sigma / self.first_sigma.reshape(())).log()
        values = group_sparsity(x, sigma, backend=self.backend)
        return values + (log + log.square()).to(values)

    def extra_repr(self) -> str:
        sigma = "learnt" if isinstance(self.sigma, Tensor) else self.sigma
        content = f", content={self.content!r}" * (self.content is not None)
        return f"sigma={sigma}, reduction={self.reduction!r}, backend={self.backend!r}{content}"


GroupSparsityLoss.__module__ = "torchgsr"  # So that saved modules name no private path.


def _as_stacks(x: Tensor, content: str) -> tuple[Tensor, bool]:
    """As `(B, C, D, H, W)`, and whether it had a batch's axis."""
    axes = find_axes(tuple(x.shape), True, content, None, check=False)
    return axes.spread(x), "B" in axes


@entry
def group_sparsity(image: Tensor, sigma: Any, *, backend: str) -> Tensor:
    """`(B,)`. It never waits for the device, so NaN gives NaN, as in torch's own losses."""
    batch = as_batch(image, content_of(image), check_layout=False)
    pixels = batch.pixels
    if not len(pixels):
        return pixels.sum((1, 2, 3, 4))
    sigma = per_image(as_levels(sigma, pixels).flatten())
    name = backend_for(backend, Settings(), pixels, batch.work_dtype)
    # The kernels take fourth powers, which must be finite. The last term carries a NaN through.
    largest = torch.finfo(batch.work_dtype).max ** 0.2
    finite = (pixels / sigma).nan_to_num(0).clamp(-largest, largest).to(batch.work_dtype)
    if batch.is_complex:
        finite = rotated(finite, smooth_phase(finite).conj())
    return energy(finite, _backends.load(name)) + (0 * pixels / sigma).flatten(1).mean(1)
