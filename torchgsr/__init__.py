"""Image restoration by shrinking groups of similar patches, with nothing to train or download."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._safe_loading import allow_saved_classes as _allow_saved_classes

__version__ = "0.3.0"

if TYPE_CHECKING:
    from . import io, metrics, operators, ops, plot, proximal, transforms  # noqa: F401
    from ._api.deblock import deblock as deblock
    from ._api.deblur import deblur as deblur
    from ._api.deblur import deblur_volume as deblur_volume
    from ._api.deblur import estimate_blur as estimate_blur
    from ._api.denoise import denoise as denoise
    from ._api.estimate import estimate_noise as estimate_noise
    from ._api.estimate import estimate_sigma as estimate_sigma
    from ._api.explain import explain as explain
    from ._api.inpaint import inpaint as inpaint
    from ._api.remove_pattern import remove_pattern as remove_pattern
    from ._api.restore import restore as restore
    from ._api.restore import restore_video as restore_video
    from ._api.stacks import denoise_video as denoise_video
    from ._api.stacks import denoise_volume as denoise_volume
    from ._api.which_backend import which_backend as which_backend
    from ._loss import GroupSparsityLoss as GroupSparsityLoss
    from ._modules import Denoiser as Denoiser
    from ._modules import Inpainter as Inpainter
    from ._modules import Restorer as Restorer
    from ._noise.model import NoiseModel as NoiseModel
    from ._settings import Settings as Settings

# Names load on first use, so that `torchgsr --help` does not wait for torch.
_SUBMODULES = ("io", "metrics", "operators", "ops", "plot", "proximal", "transforms")
_NAMES = {
    "_api.deblock": ["deblock"],
    "_api.deblur": ["deblur", "deblur_volume", "estimate_blur"],
    "_api.denoise": ["denoise"],
    "_api.stacks": ["denoise_video", "denoise_volume"],
    "_api.estimate": ["estimate_noise", "estimate_sigma"],
    "_api.explain": ["explain"],
    "_api.inpaint": ["inpaint"],
    "_api.remove_pattern": ["remove_pattern"],
    "_api.restore": ["restore", "restore_video"],
    "_api.which_backend": ["which_backend"],
    "_loss": ["GroupSparsityLoss"],
    "_modules": ["Denoiser", "Inpainter", "Restorer"],
    "_noise.model": ["NoiseModel"],
    "_settings": ["Settings"],
}
_HOMES = {name: home for home, names in _NAMES.items() for name in names}

_allow_saved_classes()

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name in _SUBMODULES:
            return import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, *_SUBMODULES, "__version__"]
