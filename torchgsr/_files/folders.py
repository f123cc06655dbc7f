"""Whole trees of files."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path


def entries_under(folder: Path) -> Iterator[Path]:
    """Its files and folders, in order. Links are listed, and not followed."""
    for top, folders, files in os.walk(folder):
        folders.sort()
        yield from (Path(top, name) for name in sorted(folders + files))


def make_writable(folder: Path) -> None:
    for inner, _, _ in os.walk(folder):
        os.chmod(inner, os.stat(inner).st_mode | 0o700)


def remove_folder(folder: Path) -> None:
    """If it is there. Links in it are not followed."""
    if folder.is_dir():
        make_writable(folder)
        shutil.rmtree(folder)
