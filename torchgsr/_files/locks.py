"""A lock between processes, which the system gives up when its holder is killed.

The package `filelock` would leave its file behind, beside each of the user's outputs.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_HELD_ELSEWHERE = errno.EAGAIN, errno.EACCES, errno.EDEADLK


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Gives false on a file system with no locks. Raises `BlockingIOError` if another holds it."""
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            is_held = _take(descriptor)
            # The last holder may have removed the file between those two steps.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                    break
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
    try:
        yield is_held
    finally:
        _remove(path, descriptor)


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD_ELSEWHERE:
            raise BlockingIOError from error
        return False
    return True


def _remove(path: Path, descriptor: int) -> None:
    """While it is still locked. Windows removes no open file, which is as safe."""
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
