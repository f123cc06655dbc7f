"""A store is built under another name, with a journal, so that an interrupted run can go on."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from .._files import ome_zarr
from .._files.folders import entries_under, remove_folder
from .._files.store_outputs import StoreOutput
from .._identity import identity, lies_in
from .._inputs.warning import warn
from .messages import say
from .overwriting import exists_error, named_inputs

_JOURNAL = ".torchgsr-journal"


class Draft(NamedTuple):
    folder: Path
    done: set[str]  # The tiles that an earlier run finished.
    note: Callable[[str], object]  # Adds a tile to the journal.


@contextmanager
def drafting(source: Path, target: Path, overwrite: bool, fingerprint: str) -> Iterator[Draft]:
    """The draft gets the target's name if the work inside succeeds."""
    output = StoreOutput(target)
    folder = output.path.with_name(f"{output.path.name}.partial")
    _check_apart_from_inputs(source, {target: output.path, folder: folder})
    with output.locked() as is_locked:
        if not is_locked:
            warn(f"this file system has no locks, so start no other command on {target}")
        output.recover()
        _check_replaceable(output, overwrite)
        done = _resumed(folder, fingerprint)
        with (folder / _JOURNAL).open("a", buffering=1) as journal:
            yield Draft(folder, done, lambda key: journal.write(f"{key}\n"))
        published = output.publish(folder)
        (published / _JOURNAL).unlink()
        output.check_published_as(published)


def _check_apart_from_inputs(source: Path, written: dict[Path, Path]) -> None:
    """A link in the input may lead to any of them too."""
    inputs = [*named_inputs(), *filter(Path.is_symlink, entries_under(source))]
    for name, path in written.items():
        can_hold_one = identity(path) is not None
        if any(lies_in(path, one) or (can_hold_one and lies_in(one, path)) for one in inputs):
            raise ValueError(
                f"{name} overlaps the input, which is never changed; choose another -o"
            )


def _check_replaceable(output: StoreOutput, overwrite: bool) -> None:
    name, path = output.given_path, output.path
    if os.path.ismount(path):
        raise ValueError(f"{name} is a mount point, which cannot be replaced; name a store in it")
    if output.existed and not (path.is_dir() and not any(path.iterdir())):
        if not ome_zarr.is_store(path):
            raise ValueError(f"{name} exists, and is not a Zarr store; choose another -o")
        if not overwrite:
            raise exists_error(name)


def _resumed(folder: Path, fingerprint: str) -> set[str]:
    """The tiles that are done. A draft with another fingerprint is cleared."""
    path = folder / _JOURNAL
    is_ours = path.is_file() or (folder.is_dir() and not any(folder.iterdir()))
    if folder.is_symlink() or (folder.exists() and not is_ours):
        raise ValueError(f"{folder} is in the way, and is not a draft of ours; move it")
    # After a kill the last line may be cut, so only what ends in a newline counts.
    first, *done = (path.read_text().split("\n")[:-1] if path.is_file() else []) or [""]
    if first == fingerprint and done:
        say(f"resuming {folder}, where {len(done)} tiles are done")
        for name in ome_zarr.TOP_FILES:
            (folder / name).unlink(missing_ok=True)
    else:
        done = []
        folder.mkdir(exist_ok=True)
        path.write_text("")  # It stays to the last, as it marks the folder as ours.
        for child in set(folder.iterdir()) - {path}:
            remove_folder(child)
            child.unlink(missing_ok=True)
    path.write_text("".join(f"{line}\n" for line in (fingerprint, *done)))
    return set(done)
