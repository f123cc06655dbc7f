"""What each command does to a stack, whether that comes from pages, a store or a video file."""

from dataclasses import dataclass
from typing import Any, Protocol

from .. import deblur_volume, denoise_video, denoise_volume, remove_pattern
from .._api.deblur import deblurring_tiler
from .._api.denoise import TILED_DENOISING
from .._api.remove_pattern import removal_tiler
from .._core.context import Options
from .._tiles.source import Source
from .._tiles.tiler import Tiler
from .kernels import Kernel
from .tasks import Request, Sigma


class StackTask(Protocol):
    """Its `repr` must tell it from any task that gives another result."""

    def restore(self, stack: Any, out: Any, along: str | None, request: Request) -> None:
        """From one `(D, H, W, C)` array to another."""

    def tiler(self, source: Source, request: Request) -> Tiler:
        """For a command that goes through the tiles itself."""


@dataclass(frozen=True)
class StackDenoising:
    sigma: Sigma
    hot_pixels: bool

    def restore(self, stack: Any, out: Any, along: str | None, request: Request) -> None:
        denoise = denoise_video if along == "time" else denoise_volume
        keywords: Any = request.keywords | {"hot_pixels": self.hot_pixels, "device": request.device}
        denoise(stack, self.sigma, channel_axis=-1, out=out, **keywords)

    def tiler(self, source: Source, request: Request) -> Tiler:
        options = Options(request.settings, hot_pixels=self.hot_pixels, device=request.device)
        return Tiler(TILED_DENOISING, options, source.content, self.sigma)


@dataclass(frozen=True)
class StackDeblurring:
    kernel: Kernel
    sigma: Sigma

    def restore(self, stack: Any, out: Any, along: str | None, request: Request) -> None:
        psf = self.kernel.of_channel(*request.channel, stack.shape[-1])
        keywords: Any = request.keywords | {"device": request.device}
        deblur_volume(stack, psf, self.sigma, channel_axis=-1, out=out, **keywords)

    def tiler(self, source: Source, request: Request) -> Tiler:
        if source.content != "volume" and not self.kernel.is_flat:
            raise ValueError(f"it has no depth, but {self.kernel.name} is a 3-D PSF")
        options = Options(request.settings, device=request.device)
        return deblurring_tiler(
            source, self.kernel.of_channel(*request.channel), self.sigma, options
        )


@dataclass(frozen=True)
class StackPatternRemoval:
    kind: str | None

    def restore(self, stack: Any, out: Any, along: str | None, request: Request) -> None:
        keywords: Any = request.keywords | {"device": request.device}
        remove_pattern(stack, self.kind, channel_axis=-1, out=out, **keywords)

    def tiler(self, source: Source, request: Request) -> Tiler:
        return removal_tiler(source, self.kind, Options(request.settings, device=request.device))
