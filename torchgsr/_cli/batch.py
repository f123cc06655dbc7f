"""Running a command over files. A bad file is reported, and the rest go on."""

import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import click
import numpy as np
import torch
from tqdm import tqdm

from .._backends.threads import torch_on_one_thread
from .._files.history import with_line
from .._files.npy import as_planes
from .._files.outputs import Output
from .._files.page import LazyPages, Page
from .._files.reading import open_pages, read_pages
from .._files.video.containers import is_clip, written_name
from .._files.writing import check_writable, write_pages
from .._inputs.printable import printable
from .._inputs.warning import warn
from .._measure.analysis import Analysis
from .._measure.preparing import prepare
from .._settings import Settings
from .axes import channel_of_page
from .clips import Planner, each_plane, restore_clip
from .history_line import history_line
from .jobs import Job, find_images, list_files, list_jobs, names_folder
from .messages import describe, say
from .noise_files import measured_on, noise_output, write_noise
from .overwriting import Overwriting, named_inputs
from .ranks import choose_device, own_share
from .stacks import Stacking, in_frame_order
from .stores import restore_store
from .tasks import PageFunction, Request, known_pixels


def _attempt(source: Path, work: Callable[[], list[str]]) -> list[str]:
    """What `work` says that it did to each file, or "failed". Errors and warnings name the file."""
    said: set[str] = set()

    def report(kind: str, text: str) -> None:
        if text not in said:
            said.add(text)
            say(f"{kind}: {text}" if str(source) in text else f"{kind}: {source}: {text}")

    with warnings.catch_warnings(), torch_on_one_thread():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: report("warning", str(message))
        try:
            return work()
        except Exception as error:
            report("error", describe(error))
            return ["failed"]


def _with_result(page: Page, pixels: np.ndarray, request: Request) -> Page:
    return replace(page, pixels=pixels, metadata=with_line(page.metadata, request.history))


def _restore_file(
    output: Output,
    restore_page: PageFunction,
    request: Request,
    stacking: Stacking | None,
    hint: bool,
) -> None:
    with open_pages(request.source) as pages, ExitStack() as cleanup:
        if stacking and stacking.is_automatic and len(pages) == 1:
            stacking = None
        pages = as_planes(pages) if stacking else pages
        check_writable(output.given_path, pages)
        if stacking and len(pages) == 1:
            warn(f"it is one image of shape {pages[0].pixels.shape}, so there is nothing to stack")
        if len(pages) > 1 and hint:
            request.tell(
                f"its {len(pages)} pages are filtered one by one; "
                "--stack time or --stack depth does better on a clip or a volume"
            )
        hidden = True if len(pages) == 1 or stacking else None
        bar = cleanup.enter_context(tqdm(total=len(pages), unit="page", leave=None, disable=hidden))
        stacked, metadata = None, pages[0].metadata
        if stacking:
            stacked = stacking.pages(pages, request, cleanup.enter_context(TemporaryFile()))

        def restored(number: int) -> Page:
            channel = channel_of_page(metadata, len(pages), number)
            own = replace(request, page=number, channel=channel)
            with nullcontext() if stacked else own.explaining(number if len(pages) > 1 else None):
                pixels = stacked(number) if stacked else restore_page(pages[number], own)
            bar.update()
            return _with_result(pages[number], pixels, request)

        write_pages(output, LazyPages(len(pages), restored))


def _restore_frames(
    jobs: list[Job], outputs: list[Output | None], request: Request, stacking: Stacking
) -> None:
    frames = LazyPages(len(jobs), lambda number: read_pages(jobs[number].source)[0])
    numbers = [[number] for number in range(len(jobs))]
    request = replace(request, source=jobs[0].source.parent)
    # A lock for each frame would be more files than a process may open.
    lock = Output(jobs[0].target).locked("frames")
    with lock, stacking.restored(frames, numbers, request) as pixels:
        for number, output in enumerate(outputs):
            if output:
                write_pages(output, [_with_result(frames[number], pixels(number, 0), request)])


def _is_frame(job: Job) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"), open_pages(job.source) as pages:
            return len(as_planes(pages)) == 1
    except (ValueError, OSError):  # Alone, it gets its own message.
        return False


def _sequences(jobs: list[Job]) -> list[list[Job]]:
    """The single pictures of each folder, in order, and every other file alone."""
    frames = {job for job in jobs if _is_frame(job)}
    ordered = sorted(frames, key=lambda job: in_frame_order(job.source))
    clips = [list(clip) for _, clip in groupby(ordered, lambda job: job.source.parent)]
    return clips + [[job] for job in jobs if job not in frames]


@dataclass(frozen=True)
class Flags:
    """Those of every command that writes images."""

    source: Path
    output: str
    suffix: str | None
    overwrite: bool
    preset: str
    device: str | None
    strength: float
    chroma_strength: float | None
    explain: bool
    grain: float | None = None

    def request(self, source: Path, name: Path, device: torch.device) -> Request:
        edits: Any = {"chroma_strength": self.chroma_strength, "grain": self.grain or 0.0}
        settings = Settings(self.preset, self.strength, **edits)
        return Request(
            source, name, settings, device, history=history_line(), explains=self.explain
        )


def restore_files(
    restore_page: PageFunction, flags: Flags, stacking: Stacking | None = None
) -> int:
    """Returns the exit status. If `stacking` names no axis, a file with pages gets a hint."""
    if is_clip(flags.source, ""):
        raise ValueError(
            f"{flags.source} is a video file; denoise, deblock and remove-pattern take those"
        )
    hint = stacking is not None and stacking.along is None
    stacking = None if hint else stacking
    jobs, found = list_jobs(flags.source, flags.output, flags.suffix)
    chosen, is_folder = choose_device(flags.device), flags.source.is_dir()
    masks = (path for path in named_inputs() if path.is_dir() and path != flags.source)
    inputs = found.images + [file for folder in masks for file in find_images(folder)]
    overwriting = Overwriting(flags.overwrite, inputs)
    output_for = overwriting.output_or_none if is_folder else overwriting.output

    def run(together: list[Job]) -> list[str]:
        outputs = [output_for(job.target) for job in together]
        request = flags.request(together[0].source, together[0].name, chosen)
        if stacking and len(together) > 1 and any(outputs):
            _restore_frames(together, outputs, request, stacking)
        elif outputs[0]:
            _restore_file(outputs[0], restore_page, request, stacking, hint)
        for output in filter(None, outputs):
            overwriting.protect(output)
        return ["written" if output else "already there" for output in outputs]

    has_frames = is_folder and stacking and not stacking.is_automatic
    sequences = _sequences(jobs) if has_frames else [[job] for job in jobs]
    with own_share(sequences) as share:
        bar = tqdm(share, unit="file", disable=not is_folder or len(share) == 1 or None)
        attempts = (_attempt(some[0].source, partial(run, some)) for some in bar)
        outcomes = Counter(done for attempt in attempts for done in attempt)
        if is_folder and outcomes:
            counts = (f"{count} {done}" for done, count in outcomes.items())
            say(", ".join([*counts, *found.remarks()]))
    return int("failed" in outcomes)


def estimate_files(source: Path, device: str | None, saved: Path | None, overwrite: bool) -> int:
    """Print a line for each page: its level, and for a folder a tab and the file's name.

    Scripts read those lines, so the whole model is described on stderr.
    """
    output = saved and noise_output(saved, source, overwrite)
    chosen, found = choose_device(device), list_files(source)

    def run(file: Path) -> list[str]:
        request = Request(file, file, Settings(), chosen)
        with open_pages(file) as pages:
            for page in pages:
                analysis = Analysis.of(prepare(request.batch(known_pixels(page))).filled())
                name = f"\t{printable(str(file))}" * source.is_dir()
                click.echo(f"{float(analysis.white_levels()[0].mean()):.4g}{name}")
                request.tell(str(analysis.model()))
            if output:
                write_noise(output, measured_on(pages, chosen))
        return ["printed"]

    with own_share(found.images) as share:
        outcomes = [done for file in share for done in _attempt(file, partial(run, file))]
    for remark in found.remarks():
        say(remark)
    return int("failed" in outcomes)


def restore_store_command(flags: Flags, stacking: Stacking, scheduler: str | None) -> int:
    target = Path(flags.output)

    def work(request: Request) -> None:
        restore_store(request, target, stacking, flags.overwrite, scheduler)

    return _run_once(flags, work, is_here=scheduler is None)


def restore_clip_command(
    flags: Flags, stacking: Stacking, lossless: bool, planner: Planner = each_plane
) -> int:
    target = Path(flags.output)
    target = target / written_name(flags.source) if names_folder(flags.output) else target

    def work(request: Request) -> None:
        output = Overwriting(flags.overwrite).output(target)
        restore_clip(request, output, stacking, planner, lossless)

    return _run_once(flags, work, is_here=True)


def _run_once(flags: Flags, work: Callable[[Request], None], is_here: bool) -> int:
    """Returns the exit status. This machine need not have the device that a cluster uses."""
    if flags.suffix is not None:
        raise ValueError("--format is for folders of images; the name after -o sets this format")
    request = flags.request(flags.source, flags.source, choose_device(flags.device, is_here))

    def run() -> list[str]:
        with request.explaining():
            work(request)
        return ["written"]

    return int("failed" in _attempt(flags.source, run))
