"""A torchvision v2 transform."""

from typing import Any

import numpy as np
from torchvision.transforms import v2
from torchvision.tv_tensors import Image, TVTensor, Video

from ._api.denoise import denoise
from ._api.stacks import denoise_video
from ._inputs.dtypes import as_real_tensor
from ._modules import Denoiser, register_rule
from ._settings import Settings

__all__ = ["Denoise"]


class Denoise(v2.Transform):
    """Denoise a sample's images and `Video`s, and leave its masks, boxes, points and labels alone.

    Args:
        sigma: As for `torchgsr.denoise`, in the units that the image has at this step.
        preset: As for `torchgsr.denoise`.
        backend: As for `torchgsr.denoise`.

    Examples:
        >>> torchgsr.transforms.Denoise(0.1, preset="fast")(torch.rand(3, 32, 32)).shape
        torch.Size([3, 32, 32])
    """

    def __init__(
        self, sigma: Any = None, *, preset: str | Settings = "balanced", backend: str = "auto"
    ) -> None:
        super().__init__()
        Denoiser(preset, backend)  # A bad name fails here, and not later in a worker.
        if isinstance(sigma, np.ndarray | np.generic):  # `torch.load` refuses NumPy's types.
            sigma = as_real_tensor(sigma, "sigma") if sigma.ndim else sigma.item()
        self.sigma, self.preset, self.backend = sigma, preset, backend
        register_rule(self, preset)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Called by torchvision on each tensor and PIL image of the sample."""
        is_annotation = isinstance(inpt, TVTensor) and not isinstance(inpt, Image | Video)
        if is_annotation or getattr(inpt, "ndim", 2) < 2:
            return inpt
        function = denoise_video if isinstance(inpt, Video) else denoise
        return function(inpt, self.sigma, preset=self.preset, backend=self.backend)
