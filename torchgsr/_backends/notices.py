"""Things about the machine that a user should hear of, but only once."""

import logging
import warnings
from functools import cache


@cache
def say_once(text: str) -> None:
    logging.getLogger("torchgsr").warning("torchgsr: %s", text)


@cache
def warn_once(text: str) -> None:
    warnings.warn(f"torchgsr: {text}", RuntimeWarning, stacklevel=2)
