"""One-line messages for the terminal."""

import sys

from .._inputs.printable import printable


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        name = error.filename2 or error.filename
        return f"{error.strerror}: {name}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory"
    is_ours = isinstance(error, ValueError | TypeError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


def say(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"torchgsr: {printable(text)}", file=sys.stderr)
