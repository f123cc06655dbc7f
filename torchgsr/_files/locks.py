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
_ATTEMPTS = 20  # Some file systems never give an open file the number that its path has.


@contextmanager
def lock(path: Path) -> Iterator[bool]:
    """Gives false on a file system with no locks. Raises `BlockingIOError` if another holds it."""
    for attempts_left in reversed(range(_ATTEMPTS)):
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            is_held = _take(descriptor)
            # The last holder may have removed the file between those two steps.
            if _is_at(path, descriptor) or not attempts_left:
                break
        except BaseException:
            os.close(descriptor)
            raise
        os.close(descriptor)
    try:
        yield is_held
    finally:
        _remove(path, descriptor)


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except FileNotFoundError:
        return False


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
    """Before it is unlocked, so nobody takes a lock that is about to vanish.

    Windows needs it closed first, and then refuses if another process has opened it.
    """
    if sys.platform == "win32":
        os.close(descriptor)
    with suppress(OSError):
        path.unlink()
    if sys.platform != "win32":
        os.close(descriptor)
