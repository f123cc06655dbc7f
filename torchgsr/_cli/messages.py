"""One-line messages for the terminal."""

import sys


def printable(text: str) -> str:
    """A file's name may hold newlines or terminal escapes, which are spelt out."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return (
            f"{error.strerror}: {error.filename2 or error.filename}"
            if error.filename
            else error.strerror
        )
    if isinstance(error, MemoryError):
        return "out of memory"
    return (
        str(error)
        if isinstance(error, ValueError | TypeError)
        else f"{type(error).__name__}: {error}"
    )


def say(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(f"torchgsr: {printable(text)}", file=sys.stderr)
