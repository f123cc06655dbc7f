"""FFmpeg's log, which PyAV discards unless it is given a level."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def logging_at(av: Any, level: int) -> Iterator[None]:
    """Every line of this level gets through, even one that repeats the line before."""
    before = av.logging.get_level()
    av.logging.set_level(level)
    av.logging.set_skip_repeated(False)
    try:
        yield
    finally:
        av.logging.set_level(before)
