"""Libraries that only some formats need."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str, user: str = "its format") -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise ValueError(
            f"{user} needs the package {package}; install that, or torchgsr's `{extra}` extra"
        ) from error
