"""An output is written as a draft, under a lock, and gets its name only when it is whole."""

import errno
import hashlib
import io
import os
import secrets
import stat
import tempfile
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from .locks import lock

_LONGEST_NAME = 200  # Bytes. File systems take 255, and our endings need some of those.


class Output:
    """A file to be written. It replaces only what had its name when this object was made."""

    def __init__(self, given_path: Path, replaces_any: bool = False) -> None:
        """`replaces_any` is for `write_image`, where the last of several writers wins."""
        self.given_path, self._replaces_any = given_path, replaces_any
        self.path = Path(os.path.realpath(given_path))  # So a link is written through.
        self._first_version = self._version()

    @property
    def existed(self) -> bool:
        return self._first_version is not None

    def _hidden_file(self, ending: str) -> Path:
        """The same for each run, so that a run finds what a killed one left."""
        name = self.path.name
        if len(os.fsencode(name)) > _LONGEST_NAME:
            name = hashlib.sha256(os.fsencode(name)).hexdigest()
        return self.path.with_name(f".{name}.torchgsr.{ending}")

    @contextmanager
    def locked(self, ending: str = "lock") -> Iterator[bool]:
        """Gives false if no lock protects the output."""
        with ExitStack() as held:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                is_held = held.enter_context(lock(self._hidden_file(ending)))
            except BlockingIOError:
                if not self._replaces_any:
                    problem = f"another command is writing {self.given_path}"
                    raise ValueError(f"{problem}; wait for it, or choose another name") from None
                is_held = False
            except OSError as error:
                # A lock file that another user's killed run left is the one to name.
                is_stale = os.path.exists(error.filename or "") and error.errno == errno.EACCES
                name = error.filename if is_stale else str(self.given_path)
                raise OSError(error.errno, error.strerror, name) from error
            yield is_held

    def check_folder(self) -> None:
        """Raises if nothing can be written beside it."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.path.parent).close()

    def remove_stale_draft(self) -> None:
        """Removes what a killed run left, for a command that will not write this output."""
        if self._hidden_file("part").exists():
            with suppress(ValueError, OSError), self.locked():
                self._hidden_file("part").unlink()

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        """A file's draft, which can be read back too."""
        self._check_is_writable_file()
        with self.locked() as is_locked:
            draft = self._hidden_file("part" if is_locked else f"{secrets.token_hex(8)}.part")
            try:
                draft.unlink(missing_ok=True)
                draft.touch(0o600 if self.existed else 0o666, exist_ok=False)
                with _FileWithoutDescriptor(io.FileIO(draft, "r+")) as file:
                    yield file
                    file.flush()
                    os.fsync(file.raw.fileno())
                self.check_published_as(self.publish(draft))
            finally:
                draft.unlink(missing_ok=True)

    def _check_is_writable_file(self) -> None:
        if self.path.is_dir() or (self.path.exists() and not os.access(self.path, os.W_OK)):
            code = errno.EISDIR if self.path.is_dir() else errno.EACCES
            raise OSError(code, os.strerror(code), str(self.given_path))
        if os.path.lexists(self.path) and not self.path.is_file():
            raise ValueError(
                f"{self.given_path} is a device, a pipe or a loop of links; name a file"
            )

    def publish(self, draft: Path) -> Path:
        """Gives the draft the output's name. If that was taken meanwhile, it gets a free one."""
        if (now := self._version()) is not None:
            _copy_permissions(self.path, draft)
        if self._replaces_any or (now is not None and now == self._first_version):
            self._replace_with(draft)
        elif not _rename_if_free(draft, self.path):
            stem, dot, endings = self.path.name.partition(".")
            names = (self.path.with_name(f"{stem}-{n}{dot}{endings}") for n in count(2))
            return next(name for name in names if _rename_if_free(draft, name))
        return self.path

    def check_published_as(self, path: Path) -> None:
        if path != self.path:
            raise ValueError(
                f"something else wrote {self.given_path} meanwhile, so that stays, and this "
                f"result is in {path}"
            )

    def _version(self) -> Hashable | None:
        return version_of(self.path)

    def _replace_with(self, draft: Path) -> None:
        draft.replace(self.path)


class _FileWithoutDescriptor(io.BufferedRandom):
    """With one, Pillow would write past Python, and take a short write for a whole one."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def _copy_permissions(old: Path, new: Path) -> None:
    """As far as this user may, and the file system has them."""
    state = old.stat()
    with suppress(OSError):
        os.chmod(new, stat.S_IMODE(state.st_mode))
    for owner in state.st_uid, -1:  # Without the owner, the group may still be set.
        with suppress(OSError, AttributeError):
            os.chown(new, owner, state.st_gid)


def version_of(path: Path) -> tuple[int, int, int] | None:
    """It changes whenever the file is written or replaced."""
    try:
        state = path.stat()
    except OSError:
        return None
    return state.st_ino, state.st_size, state.st_mtime_ns


def _rename_if_free(draft: Path, path: Path) -> bool:
    try:
        os.link(draft, path)  # Unlike a renaming, this never replaces a file.
    except OSError:  # The name is taken, or it is a folder, or the file system has no hard links.
        if os.path.lexists(path):
            return False
        draft.rename(path)
    else:
        draft.unlink()
    return True
