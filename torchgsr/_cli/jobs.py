"""Which files to read, and where each result goes."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from .._files.formats import BY_SUFFIX, format_of_name


class Job(NamedTuple):
    source: Path
    target: Path
    name: Path  # Relative to the input folder.


def find_images(source: Path, but_not: Path | None = None) -> list[Path]:
    """The images under a folder, in order. Hidden files are left out, and so is `but_not`."""
    if not source.is_dir():
        return [source]
    found, excluded = [], None if but_not is None else but_not.resolve()
    for folder, folders, files in os.walk(source):
        folders[:] = [n for n in folders if n[0] != "." and Path(folder, n).resolve() != excluded]
        found += [
            Path(folder, n) for n in files if n[0] != "." and Path(n).suffix.lower() in BY_SUFFIX
        ]
    if not found:
        raise ValueError(f"{source} holds no files that end in {', '.join(BY_SUFFIX)}")
    return sorted(found)


def plan(source: Path, output: str, suffix: str | None) -> list[Job]:
    target = Path(output)
    suffix = suffix and f".{suffix.lstrip('.')}"
    if suffix and suffix.lower() not in BY_SUFFIX:
        raise ValueError(f"--format must be one of {', '.join(s[1:] for s in BY_SUFFIX)}")
    if not (source.is_dir() or target.is_dir() or output.endswith(("/", os.sep))):
        if format_of_name(target) is not BY_SUFFIX.get((suffix or target.suffix).lower()):
            raise ValueError(f"--format {suffix} contradicts the name {target}")
        return [Job(source, target, Path(source.name))]
    if target.exists() and (not target.is_dir() or target.samefile(source)):
        raise ValueError(f"the output for the folder {source} must be another folder, not {target}")

    jobs: dict[Path, Job] = {}
    for file in find_images(source, but_not=target):
        name = file.relative_to(source) if source.is_dir() else Path(file.name)
        job = Job(file, target / (name.with_suffix(suffix) if suffix else name), name)
        if (other := jobs.setdefault(job.target, job)) is not job:
            raise ValueError(
                f"{other.source} and {file} would both become {job.target}; drop --format"
            )
    return list(jobs.values())


def identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """What is the same for all the names of a file, links included."""
    states = (path.stat() for path in paths if path.exists())
    return {(state.st_dev, state.st_ino) for state in states}
