"""Lets `torch.load` open our objects with its default, `weights_only=True`.

It takes only classes that were registered before the call. But `import torchgsr` loads neither
torch nor those classes. So stand-ins are registered once torch is there, and import them on use.
"""

import sys
from importlib import import_module
from typing import Any

# As saved files name them. None of them runs anything that the file chooses.
_SAVED_CLASSES = (
    "torchgsr.GroupSparsityLoss",
    "torchgsr.NoiseModel",
    "torchgsr._kept_plan.KeptPlan",
    "torchgsr._kept_plan.PassSettings",
    "torchgsr._modules.Denoiser",
    "torchgsr._modules.Inpainter",
    "torchgsr._modules.Restorer",
    "torchgsr._settings.Settings",
    "torchgsr._solvers.convolution.Convolution",
    "torchgsr.operators.Blur",
    "torchgsr.operators.Blur3d",
    "torchgsr.operators.Composition",
    "torchgsr.operators.Downsample",
    "torchgsr.operators.Mask",
    "torchgsr.operators.RandomProjection",
    "torchgsr.ops._convolution.Convolution",
    "torchgsr.transforms.Denoise",
)


def allow_saved_classes() -> None:
    if not _register():
        sys.meta_path.insert(0, _TorchWatcher())


def _register() -> bool:
    """Registers the stand-ins, and returns whether it could. Torch may not be imported yet."""
    allow = getattr(sys.modules.get("torch.serialization"), "add_safe_globals", None)
    if allow is None:
        return False
    for path in _SAVED_CLASSES:
        # The second name keeps the stand-in allowed if the user registers the class too.
        stand_in = _stand_in(path, allow)
        allow([(stand_in, path), (stand_in, f"{path}.stand_in")])
    return True


def _stand_in(path: str, allow: Any) -> type:
    """A pickle either calls a class, or calls its `__new__` and then sets the state."""
    module, _, name = path.rpartition(".")

    def real() -> Any:
        found = getattr(import_module(module), name)
        allow([(found, f"{path}.real")])  # Only an allowed class may have its state set.
        return found

    class Calling(type):
        def __call__(cls, *args: Any, **kwargs: Any) -> Any:
            return real()(*args, **kwargs)

    def new(_: type, *args: Any) -> Any:
        return real().__new__(real(), *args)

    return Calling(name, (), {"__new__": new, "__module__": module})


class _TorchWatcher:
    """It finds no module, but is asked at each import, and torch imports many modules of its own.

    It stays in `sys.meta_path`, since removing it during an import would skip the next finder.
    """

    is_done = False

    def find_spec(self, *_: Any, **__: Any) -> None:
        self.is_done = self.is_done or _register()
