"""The line of code that applies the explorer's settings to the whole image."""

from .._kept_plan import KeptPlan
from .._noise.model import NoiseModel
from .._settings import Settings
from .viewport import Viewport

_FUNCTIONS = {"image": "denoise", "video": "denoise_video", "volume": "denoise_volume"}


def code_for(viewport: Viewport, settings: Settings) -> str:
    """What has no short literal goes by the name of its argument: `image`, `sigma` or `preset`."""
    arguments, sigma = ["image"], viewport.sigma
    if sigma is not None:
        arguments.append("sigma" if isinstance(sigma, NoiseModel) else repr(sigma))
    if settings != Settings():
        arguments.append(f"preset={_preset(settings)}")
    if viewport.channel_axis is not None:
        arguments.append(f"channel_axis={viewport.channel_axis}")
    if viewport.device is not None:
        arguments.append(f"device={str(viewport.device)!r}")
    return f"torchgsr.{_FUNCTIONS[viewport.content]}({', '.join(arguments)})"


def _preset(settings: Settings) -> str:
    if isinstance(settings, KeptPlan) or settings.rule is not None:
        sliders = (f"{n}={getattr(settings, n)}" for n in ("strength", "chroma_strength", "grain"))
        return f"dataclasses.replace(preset, {', '.join(sliders)})"
    name, edits = repr(settings.preset), settings._edits
    return f"torchgsr.Settings({name}{edits})" if edits else name
