"""An output that is a folder. Unlike a file, it cannot be replaced in one step."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

from .folders import entries_under, remove_folder
from .ome_zarr import is_store
from .outputs import Output, version_of


class StoreOutput(Output):
    def recover(self) -> None:
        """Removes a store that has been replaced, or puts it back if that was interrupted."""
        old, discarded = self._hidden_file("old"), self._hidden_file("discarded")
        remove_folder(discarded)
        if old.is_dir() and self.path.exists():
            remove_folder(old.rename(discarded))  # Renamed, so that half of it is never put back.
        elif old.is_dir():
            old.rename(self.path)
            self._first_version = self._version()

    def _version(self) -> Hashable | None:
        if not is_store(self.path):
            return version_of(self.path)
        return version_of(self.path), sum(map(hash, map(version_of, entries_under(self.path))))

    def _replace_with(self, draft: Path) -> None:
        self.path.rename(self._hidden_file("old"))
        try:
            draft.rename(self.path)
        finally:
            with suppress(OSError):  # The next command tries again.
                self.recover()
