"""Which files to read, and where each result goes."""

import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from .._files.formats import READABLE, WRITABLE, format_of_name, suffix_of
from .._files.nifti import partner_of
from .._files.ome_zarr import is_store
from .._files.unsupported import HEAD, advice_on
from .._identity import identity, is_same

_WRITTEN_AS = {".pfm": ".tif", ".hdr": ".nii"}  # PNG could not hold these.


class Job(NamedTuple):
    source: Path
    target: Path
    name: Path  # Relative to the input folder.


class Listing(NamedTuple):
    """A folder's images, in order, and all that was passed over."""

    images: list[Path]
    others: list[Path]
    closed: list[str]  # The folders that were not entered, each with the reason.

    def remarks(self) -> list[str]:
        endings = ("hidden" if f.name[0] == "." else f.suffix.lower() for f in self.others)
        kinds = Counter(ending or "no extension" for ending in endings)
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common(5))
        remarks = [f"{len(self.others)} skipped as not known images ({listed})"] * bool(kinds)
        names = ", ".join(self.closed[:5]) + ", ..." * (len(self.closed) > 5)
        return remarks + [f"{len(self.closed)} folder(s) not entered: {names}"] * bool(self.closed)


def list_files(source: Path, but_not: Path | None = None) -> Listing:
    if not source.is_dir():
        return Listing([source], [], [])
    found, excluded = Listing([], [], []), but_not and identity(but_not)

    def note(error: OSError) -> None:
        found.closed.append(f"{error.filename} ({error.strerror})")

    for folder, folders, files in os.walk(source, onerror=note):
        inside = (Path(folder, name) for name in sorted(folders))
        kept = (path for path in inside if not excluded or identity(path) != excluded)
        reasons = {path: _why_not_entered(path) for path in kept}
        found.closed.extend(f"{path} ({reason})" for path, reason in reasons.items() if reason)
        folders[:] = [path.name for path, reason in reasons.items() if not reason]
        for path in (Path(folder, name) for name in files):
            is_image = path.name[0] != "." and suffix_of(path).lower() in READABLE
            if path.suffix.lower() == ".hdr":  # Other formats have that ending too.
                is_image = is_image and partner_of(path) is not None
            elif partner_of(path) is not None:
                continue
            (found.images if is_image else found.others).append(path)
    if not found.images and (advice := _advice_on(found.others)):
        raise ValueError(f"{source} holds no known images, and for {advice}")
    if not found.images:
        problem = f"{source} holds no files that end in {', '.join(READABLE)}"
        raise ValueError("; ".join([problem, *found.remarks()]))
    found.images.sort()
    return found


def _why_not_entered(folder: Path) -> str:
    if folder.name[0] == "." or folder.is_symlink():
        return "hidden" if folder.name[0] == "." else "a link"
    return "a Zarr store, to be named by itself" * is_store(folder)


def _advice_on(files: list[Path]) -> str | None:
    for path in sorted(path for path in files if path.is_file())[:20]:
        with suppress(OSError), path.open("rb") as file:
            if advice := advice_on(file.read(HEAD)):
                return f"{path.name}: {advice}"
    return None


def find_images(source: Path) -> list[Path]:
    return list_files(source).images


def names_folder(output: str) -> bool:
    return os.path.isdir(output) or output.endswith(("/", os.sep))


def list_jobs(source: Path, output: str, suffix: str | None) -> tuple[list[Job], Listing]:
    target = Path(output)
    if not (source.is_dir() or names_folder(output)):
        if format_of_name(target) is not WRITABLE[(suffix or suffix_of(target)).lower()]:
            raise ValueError(f"--format {suffix} contradicts the name {target}")
        return [Job(source, target, Path(source.name))], list_files(source)
    if target.exists() and (not target.is_dir() or is_same(target, source)):
        raise ValueError(f"the output for the folder {source} must be another folder, not {target}")

    jobs: dict[Path, Job] = {}
    found = list_files(source, but_not=target)
    # What can only be read becomes a PNG, and gives way if that name is taken.
    for file in sorted(found.images, key=lambda file: suffix_of(file).lower() not in WRITABLE):
        name = file.relative_to(source) if source.is_dir() else Path(file.name)
        own = suffix_of(file)
        is_foreign = own.lower() not in WRITABLE
        ending = suffix or (_WRITTEN_AS.get(own.lower(), ".png") if is_foreign else own)
        path = target / name.with_name(name.name.removesuffix(own) + ending)
        path = target / name.with_name(name.name + ending) if is_foreign and path in jobs else path
        if (other := jobs.setdefault(path, Job(file, path, name))).source != file:
            raise ValueError(f"{other.source} and {file} would both become {path}; drop --format")
    return sorted(jobs.values()), found
