"""Running a task over files. A bad file is reported, and the rest go on."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import torch
from tqdm import tqdm

from .._api.estimate import estimate_noise, estimate_sigma
from .._files.reading import read_pages
from .._files.writing import check_writable, write_pages
from .._inputs.images import as_batch
from .jobs import Job, find_images, identities, plan
from .messages import describe, printable, say
from .ranks import choose_device, own_share
from .tasks import Request, Task


def _attempt(source: Path, work: Callable[[], str]) -> str:
    """What `work` says that it did, or "failed". Its errors and warnings name the file."""

    def report(kind: str, text: str) -> None:
        say(f"{kind}: {text}" if str(source) in text else f"{kind}: {source}: {text}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
        try:
            return work()
        except Exception as error:
            report("error", describe(error))
            return "failed"


def _restore_file(job: Job, task: Task, preset: str, device: torch.device) -> None:
    pages = read_pages(job.source)
    check_writable(job.target, pages)
    job.target.parent.mkdir(parents=True, exist_ok=True)
    for number in tqdm(range(len(pages)), unit="page", leave=None, disable=len(pages) == 1 or None):
        batch = as_batch(pages[number].pixels, check_layout=False)
        request = Request(
            job.name,
            number,
            preset,
            batch.data_range,
            sys.stderr.isatty(),
            lambda text: say(f"{job.source}: {text}"),
        )
        restored = task(batch.pixels[:, :, 0].to(device), request).cpu()[:, :, None]
        pages[number] = replace(pages[number], pixels=batch.give_back(restored))
    write_pages(job.target, pages)


def restore_files(
    task: Task,
    also_read: Path | None = None,
    *,
    source: Path,
    output: str,
    suffix: str | None,
    overwrite: bool,
    preset: str,
    device: str | None,
) -> int:
    """Returns the exit status."""
    jobs, chosen, is_folder = plan(source, output, suffix), choose_device(device), source.is_dir()
    inputs = identities(
        [job.source for job in jobs] + (find_images(also_read) if also_read else [])
    )

    def run(job: Job) -> str:
        if identities([job.target]) & inputs:
            raise ValueError(
                f"{job.target} is an input, which is never overwritten; choose another -o"
            )
        if job.target.exists() and not overwrite:
            if is_folder:
                return "already there"
            raise ValueError(f"{job.target} exists; pass --overwrite to replace it")
        _restore_file(job, task, preset, chosen)
        return "written"

    with own_share(jobs) as share:
        bar = tqdm(share, unit="file", disable=not is_folder or None)
        outcomes = Counter(_attempt(job.source, partial(run, job)) for job in bar)
        if is_folder and outcomes:
            say(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    return int("failed" in outcomes)


def estimate_files(source: Path, device: str | None) -> int:
    """Print a line for each page: its level, and for a folder a tab and the file's name."""
    chosen = choose_device(device)

    def run(file: Path) -> str:
        for page in read_pages(file):
            image = as_batch(page.pixels, check_layout=False).pixels[:, :, 0].to(chosen)
            level = float(estimate_sigma(image))
            say(f"{file}: {estimate_noise(image)}")
            click.echo(f"{level:.4g}" + f"\t{printable(str(file))}" * source.is_dir())
        return "printed"

    with own_share(find_images(source)) as share:
        outcomes = [_attempt(file, partial(run, file)) for file in share]
    return int("failed" in outcomes)
