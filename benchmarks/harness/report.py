"""The results as Markdown and as a plot."""

import platform
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgsr

from .contest import Score
from .setting import Setting


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Floats get two decimals."""
    lines = [header, ["---"] + ["---:"] * (len(header) - 1), *rows]
    cells = (
        [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in line] for line in lines
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def psnr_table(columns: Mapping[str, Mapping[str, Score]], peer: str, timed_at: str) -> str:
    """A row for each method: its PSNR in every column, then its time and speed in one of them."""
    timed = columns[timed_at]
    header = ["Method", *columns, f"Seconds, {timed_at}", f"Speed over {peer}"]
    rows = (
        [
            name,
            *(scores[name].psnr for scores in columns.values()),
            f"{own.seconds:.3f}",
            own.speed_over(timed[peer]),
        ]
        for name, own in timed.items()
    )
    return table(header, rows)


def _provenance(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cpu = f"{found[1] if found else platform.machine()} ({torch.backends.cpu.get_cpu_capability()})"
    gpu = f" and {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("torch", "numba", "bm3d", "deepinv")
    )
    cores = torch.get_num_threads()
    machine = f"{cores} core{'s' * (cores > 1)} of {cpu}{gpu}"
    return f"torchgsr {torchgsr.__version__} on {machine}, with {packages}"


def save_section(setting: Setting, title: str, text: str, order: Sequence[str]) -> None:
    """Replace one section of `results.md`, and keep the others."""
    path = setting.out / "results.md"
    old = path.read_text("utf-8") if path.exists() else ""
    sections = dict(part.strip().split("\n\n", 1) for part in old.split("\n## ")[1:])
    sections[title] = f"{text}\n\n<sub>{_provenance(setting.device)}.</sub>"
    head = (
        "# Results\n\nWritten by `python -m benchmarks`. Each section ends with the version and "
        "the machine that it ran on.\nQuality is PSNR in dB, and seconds are for 256×256 pixels, "
        "unless a table says otherwise.\n"
    )
    body = "".join(f"\n## {name}\n\n{sections[name]}\n" for name in order if name in sections)
    path.write_text(head + body, "utf-8")


def plot_psnr_against_time(
    scores: Mapping[str, Score], ours: Sequence[str], title: str, path: Path
) -> None:
    figure = Figure((7, 4), dpi=110, layout="constrained")
    axis = figure.subplots()
    axis.plot(
        *zip(*((scores[name].seconds, scores[name].psnr) for name in ours), strict=True), color="C0"
    )
    for name, score in scores.items():
        colour = "C0" if name.startswith(tuple(ours)) else "dimgrey"
        axis.plot(score.seconds, score.psnr, "o", color=colour)
        lift = 7 if name in ours else -14
        axis.annotate(
            name,
            (score.seconds, score.psnr),
            (0, lift),
            textcoords="offset points",
            ha="center",
            color=colour,
        )
    axis.set(xscale="log", xlabel="Seconds for 256×256 pixels", ylabel="PSNR, dB", title=title)
    axis.margins(0.14)
    axis.grid(alpha=0.25)
    figure.savefig(path)
