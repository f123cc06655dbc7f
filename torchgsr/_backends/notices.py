"""Things about the machine that a user should hear of, but only once."""

import logging
from functools import cache


@cache
def say_once(text: str) -> None:
    logging.getLogger("torchgsr").warning("torchgsr: %s", text)
