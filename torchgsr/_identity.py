"""Telling files apart by what they are. Links, mounts and letter case give one file many names."""

import os
from pathlib import Path

Identity = tuple[int, int]  # A device, and a file on it.


def identity(path: str | os.PathLike[str]) -> Identity | None:
    """`None` if there is no such file."""
    try:
        state = os.stat(path)
    except OSError:
        return None
    # Some network drives on Windows give every file the number 0.
    return state.st_dev, state.st_ino or hash(os.path.normcase(os.path.realpath(path)))


def is_same(first: Path, second: Path) -> bool:
    """Where neither exists yet, whether they would be one file."""
    first, second = Path(os.path.realpath(first)), Path(os.path.realpath(second))
    if identity(first) or identity(second) or first == first.parent:
        return identity(first) == identity(second)
    return first.name == second.name and is_same(first.parent, second.parent)


def lies_in(path: Path, folder: Path) -> bool:
    """A folder lies in itself."""
    path = Path(os.path.realpath(path))
    return any(is_same(one, folder) for one in (path, *path.parents))
