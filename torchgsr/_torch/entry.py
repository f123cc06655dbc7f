"""How a public function meets torch's modes: autocast, threads, `vmap`, `compile` and `export`."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._recording.record import Call
from .._recording.recorder import active_record, record_call
from ..ops._derivatives import Step, differentiated, recomputed
from ..ops._device import without_autocast
from . import registered

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def entry(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    name = function.__name__
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    sigma_index = names.index("sigma") if "sigma" in names else None

    def eagerly(*args: Any, **kwargs: Any) -> Any:
        given: dict[Any, Any] = dict(enumerate(args)) | kwargs
        tensors = {key: value for key, value in given.items() if isinstance(value, Tensor)}
        if any(map(_is_vmapped, tensors.values())):
            return _one_by_one(eagerly, given, tensors)
        device = next(iter(tensors.values())).device if tensors else torch.device("cpu")
        # An operator's own work may well want torch's threads.
        has_operator = name.startswith(("restore", "deblur"))
        threads = nullcontext() if has_operator else torch_on_one_thread()
        with threads, without_autocast(device):
            if active_record() is None or not given:
                return function(*args, **kwargs)
            image, sigma = (
                given.get(0, given.get(names[0])),
                given.get(sigma_index, given.get("sigma")),
            )
            call = Call(name, image, kwargs.get("channel_axis"))
            return record_call(call, sigma, lambda: function(*args, **kwargs))

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if "sigma" in kwargs:
            kwargs["sigma"] = _by_size(kwargs["sigma"])
        elif sigma_index is not None and sigma_index < len(args):
            args = (*args[:sigma_index], _by_size(args[sigma_index]), *args[sigma_index + 1 :])  # type: ignore[assignment]
        if torch.compiler.is_compiling():
            tensors: list[Tensor] = []
            description = registered.describe(name, args, kwargs, tensors)
            if description is not None:
                return registered.call(name, description, tensors)  # type: ignore[no-any-return]
            if torch.compiler.is_exporting():
                raise NotImplementedError(registered.REFUSAL)
        # Importing the compiler takes a second, so leave that to those who use it.
        run = torch.compiler.disable(eagerly) if "torch._dynamo" in sys.modules else eagerly
        return run(*args, **kwargs)  # type: ignore[no-any-return]

    call.eagerly = eagerly  # type: ignore[attr-defined]
    return call


def _by_size(sigma: Any) -> Any:
    """An optimiser may take a learnt σ through zero."""
    if isinstance(sigma, (list, tuple)):
        return [_by_size(one) for one in sigma]
    return sigma.abs() if isinstance(sigma, Tensor) and sigma.requires_grad else sigma


def _is_vmapped(tensor: Tensor) -> bool:
    return torch.func.debug_unwrap(tensor).ndim != tensor.ndim


def _one_by_one(
    function: Callable[..., Tensor], given: dict[Any, Any], tensors: dict[Any, Tensor]
) -> Tensor:
    """A schedule depends on the image's values, which `vmap` hides until it is unwrapped."""

    def of_tensors(*values: Tensor) -> tuple[Tensor]:
        merged = given | dict(zip(tensors, values, strict=True))
        args = [value for key, value in merged.items() if isinstance(key, int)]
        return (function(*args, **{k: v for k, v in merged.items() if isinstance(k, str)}),)

    def evaluate(steps: Sequence[Step], *values: Tensor) -> tuple[Tensor, ...]:
        return differentiated(of_tensors, steps)(*values)

    return recomputed(evaluate, *tensors.values())[0]
