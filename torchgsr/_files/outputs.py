"""An output is written as a draft, under a lock, and gets its name only when it is whole."""

import errno
import hashlib
import io
import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from .locks import lock

_LONGEST_NAME = 200  # Bytes. File systems take 255, and our endings need some of those.


class Output:
    """A file or a store. It replaces only what had its name when this object was made."""

    def __init__(self, name: Path, replaces_any: bool = False) -> None:
        """`replaces_any` is for `write_image`, where the last of several writers wins."""
        self.name, self._replaces_any = name, replaces_any
        self.path = Path(os.path.realpath(name))  # So a link is written through.
        self._found = _version_of(self.path)

    @property
    def existed(self) -> bool:
        return self._found is not None

    def hidden(self, ending: str) -> Path:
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
                is_held = held.enter_context(lock(self.hidden(ending)))
            except BlockingIOError:
                if not self._replaces_any:
                    problem = f"another command is writing {self.name}"
                    raise ValueError(f"{problem}; wait for it, or choose another name") from None
                is_held = False
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(self.name)) from error
            yield is_held

    def check_folder(self) -> None:
        """Raises if nothing can be written beside it."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=self.path.parent).close()

    def remove_stale_draft(self) -> None:
        """That of a run that was killed. `writing` does so too."""
        if self.hidden("part").exists():
            with suppress(ValueError, OSError), self.locked():
                self.hidden("part").unlink()

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        """A file's draft, which can be read back too."""
        self._check_is_writable_file()
        with self.locked() as is_locked:
            draft = self.hidden("part" if is_locked else f"{secrets.token_hex(8)}.part")
            try:
                draft.unlink(missing_ok=True)
                draft.touch(0o600 if self.existed else 0o666, exist_ok=False)
                with _Draft(io.FileIO(draft, "r+")) as file:
                    yield file
                    file.flush()
                    os.fsync(file.raw.fileno())
                self.check_published_as(self.publish(draft))
            finally:
                draft.unlink(missing_ok=True)

    def _check_is_writable_file(self) -> None:
        if self.path.is_dir() or (self.path.exists() and not os.access(self.path, os.W_OK)):
            code = errno.EISDIR if self.path.is_dir() else errno.EACCES
            raise OSError(code, os.strerror(code), str(self.name))
        if os.path.lexists(self.path) and not self.path.is_file():
            raise ValueError(f"{self.name} is a device, a pipe or a loop of links; name a file")

    def publish(self, draft: Path) -> Path:
        """Gives the draft the output's name. If that was taken meanwhile, it gets a free one."""
        now = _version_of(self.path)
        if now is not None and (now == self._found or self._replaces_any):
            self._replace_with(draft)
        elif self._replaces_any:
            draft.replace(self.path)
        elif not _rename_if_free(draft, self.path):
            stem, dot, endings = self.path.name.partition(".")
            names = (self.path.with_name(f"{stem}-{n}{dot}{endings}") for n in count(2))
            return next(name for name in names if _rename_if_free(draft, name))
        return self.path

    def check_published_as(self, path: Path) -> None:
        if path != self.path:
            raise ValueError(
                f"something else wrote {self.name} meanwhile, so that stays, and this result is "
                f"in {path}"
            )

    def _replace_with(self, draft: Path) -> None:
        with suppress(OSError):  # Some file systems have no owners or permissions.
            old = self.path.stat()
            os.chmod(draft, stat.S_IMODE(old.st_mode))
            if hasattr(os, "chown"):
                os.chown(draft, old.st_uid, old.st_gid)
        if not draft.is_dir():
            draft.replace(self.path)
            return
        # A folder cannot be replaced in one step, so the old one waits until the new is in place.
        self.path.rename(self.hidden("old"))
        try:
            draft.rename(self.path)
        finally:
            self.settle_old_folder()

    def settle_old_folder(self) -> None:
        """Removes a folder that has been replaced, or puts it back if that was interrupted."""
        old, doomed = self.hidden("old"), self.hidden("doomed")
        remove_folder(doomed)
        if old.is_dir() and self.path.exists():
            remove_folder(old.rename(doomed))  # Renamed, so that half of it is never put back.
        elif old.is_dir():
            old.rename(self.path)
            self._found = _version_of(self.path)


class _Draft(io.BufferedRandom):
    """Given a descriptor, Pillow writes past Python, and takes a short write for a whole one."""

    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def _version_of(path: Path) -> tuple[int, int, int] | None:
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


def make_writable(folder: Path) -> None:
    for inner, _, _ in os.walk(folder):
        os.chmod(inner, os.stat(inner).st_mode | 0o700)


def remove_folder(folder: Path) -> None:
    """If it is there. Links in it are not followed."""
    if folder.is_dir():
        make_writable(folder)
        shutil.rmtree(folder)
