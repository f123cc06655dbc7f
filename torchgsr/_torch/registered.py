"""A whole call as one registered operator, for `torch.compile` and `torch.export`.

The schedule depends on the image's values, so it must be chosen when the graph runs. The operator
takes the call's tensors, and a literal that describes everything else.
"""

from ast import literal_eval
from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._inputs.axes import find_axes
from .._inverse.operator import Composition, Operator
from .._kept_plan import KeptPlan
from .._noise.model import NoiseModel
from .._noise.noise import Noise
from .._settings import Settings
from ..operators import Blur, Blur3d, Downsample, Mask, RandomProjection

REFUSAL = (
    "torchgsr cannot export this call: it takes tensors, numbers, noise models, presets without a "
    "custom rule and the operators of torchgsr.operators, and no callback"
)
_WAITS = (torch.Tag.cudagraph_unsafe,)  # A call may wait for the device, which a CUDA graph cannot.
# Exported graphs hold these names. Each is decoded as the first of its classes.
_OPERATORS: dict[str, tuple[type[Operator], ...]] = {
    "blur": (Blur, Downsample),
    "blur3d": (Blur3d,),
    "projection": (RandomProjection,),
    "mask": (Mask,),
    "composition": (Composition,),
}
_SETTINGS = [field.name for field in fields(Settings) if field.name != "rule"]


def describe(
    name: str, args: tuple[Any, ...], kwargs: dict[str, Any], tensors: list[Tensor]
) -> str | None:
    """The call's literal, with its tensors put in `tensors`; or nothing if it has no such form."""
    if name in ("estimate_noise", "estimate_blur") or (args and not isinstance(args[0], Tensor)):
        return None
    refused: list[bool] = []
    entries = [
        (key, _encode(value, key == "sigma" or isinstance(key, int), tensors, refused))
        for key, value in [*enumerate(args), *kwargs.items()]
    ]
    has_tangent = any(forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)
    if refused or has_tangent or torch._C._are_functorch_transforms_active():
        return None
    return repr(entries)


def _encode(value: Any, may_vary: bool, tensors: list[Tensor], refused: list[bool]) -> Any:
    def parts(*values: Any) -> list[Any]:
        return [_encode(one, False, tensors, refused) for one in values]

    if may_vary and isinstance(value, float):  # As a constant, each σ would compile anew.
        value = torch.ones((), dtype=torch.float64, device="cpu") * value
    if isinstance(value, (Tensor, np.ndarray)):
        tensors.append(torch.as_tensor(value))
        return "tensor", len(tensors) - 1
    if value is None or isinstance(value, (str, int)):
        return "plain", value
    if isinstance(value, float):
        return "float", repr(value)
    if isinstance(value, (list, tuple)):
        return "list", parts(*value)
    if isinstance(value, Settings) and value.rule is None:
        settings = "settings", parts(*[getattr(value, field) for field in _SETTINGS])
        is_plan = isinstance(value, KeptPlan)
        return ("plan", [settings, *parts(*value.decisions.items())]) if is_plan else settings  # type: ignore[attr-defined]
    if isinstance(value, NoiseModel):
        return "model", parts(value.is_mosaic, *value._tensors)  # type: ignore[attr-defined]
    for kind, classes in _OPERATORS.items():
        if type(value) in classes:
            return kind, parts(*[getattr(value, field) for field in value._FIELDS])
    refused.append(True)
    return None


def _decode(encoded: tuple[str, Any], tensors: list[Tensor]) -> Any:
    kind, value = encoded
    if kind in ("tensor", "plain", "float"):
        return tensors[value] if kind == "tensor" else float(value) if kind == "float" else value
    parts = [_decode(one, tensors) for one in value]
    if kind in ("list", "settings"):
        return parts if kind == "list" else Settings(**dict(zip(_SETTINGS, parts, strict=False)))
    if kind == "plan":
        return KeptPlan.of(parts[0], decisions=dict(parts[1:]))
    if kind == "model":
        flat = [torch.ones_like(parts[7])[..., None, None], torch.ones_like(parts[7])]
        # A graph that was exported before models had shading has seven tensors.
        return NoiseModel._of(Noise(*[*parts[1:], *flat][: len(Noise._fields)]), parts[0])
    return _OPERATORS[kind][0]._of(*parts)


def _function(name: str) -> Any:
    home = "torchgsr._loss" if name == "group_sparsity" else "torchgsr"
    return getattr(import_module(home), name).eagerly


def _run(name: str, description: str, tensors: list[Tensor]) -> Tensor:
    given = {key: _decode(value, tensors) for key, value in literal_eval(description)}
    args = [given.pop(key) for key in list(given) if isinstance(key, int)]
    return _function(name)(*args, **given)  # type: ignore[no-any-return]


@torch.library.custom_op("torchgsr::call", mutates_args=(), tags=_WAITS)
def call(name: str, description: str, tensors: list[Tensor]) -> Tensor:
    return _run(name, description, tensors).clone(memory_format=torch.contiguous_format)


@call.register_fake
def _result(name: str, description: str, tensors: list[Tensor]) -> Tensor:
    given = dict(literal_eval(description))
    first = next(given[key] for key in (0, "image", "y", "frames", "volume") if key in given)
    image = _decode(first, tensors)
    shape = list(image.shape)
    wide = torch.promote_types(image.real.dtype, torch.float32)
    if name == "group_sparsity":
        return image.new_empty(shape[:1] if image.ndim > 3 else [1], dtype=wide)
    if name == "estimate_sigma":
        axis = given.get("channel_axis", ("plain", None))[1]
        axes = find_axes(tuple(shape), True, "image", axis, check=True)
        count, channels, *_ = axes.spread(image).shape
        if given.get("per_channel", ("plain", False))[1]:
            return image.new_empty(count, channels * (1 + image.is_complex()), 1, 1, dtype=wide)
        return image.new_empty([count] if image.ndim == 4 else [], dtype=wide)
    if name.startswith("restore"):
        shape[-2:] = _decode(given.get(1) or given["operator"], tensors)._image_size(*shape[-2:])
    return image.new_empty(shape)


@torch.library.custom_op("torchgsr::pull_back", mutates_args=(), tags=_WAITS)
def _pull_back(
    name: str, description: str, tensors: list[Tensor], varied: list[int], grad: Tensor
) -> list[Tensor]:
    def of_varied(*values: Tensor) -> Tensor:
        chosen = dict(zip(varied, values, strict=True))
        return _run(name, description, [chosen.get(n, one) for n, one in enumerate(tensors)])

    grads = torch.func.vjp(of_varied, *(tensors[n] for n in varied))[1](grad)
    return [one.clone(memory_format=torch.contiguous_format) for one in grads]


@_pull_back.register_fake
def _gradients(
    name: str, description: str, tensors: list[Tensor], varied: list[int], grad: Tensor
) -> list[Tensor]:
    return [tensors[n].new_empty(tensors[n].shape) for n in varied]


def _save(ctx: Any, inputs: tuple[str, str, list[Tensor]], output: Tensor) -> None:
    ctx.call, ctx.varied = inputs[:2], [n for n, one in enumerate(inputs[2]) if one.requires_grad]
    ctx.save_for_backward(*inputs[2])


def _backward(ctx: Any, grad: Tensor) -> tuple[None, None, list[Tensor | None]]:
    tensors = list(ctx.saved_tensors)
    grads = dict(zip(ctx.varied, _pull_back(*ctx.call, tensors, ctx.varied, grad), strict=True))
    return None, None, [grads.get(n) for n in range(len(tensors))]


call.register_autograd(_backward, setup_context=_save)
