"""Tune the constants of one schedule on the `tune-*` images, and rewrite its table.

    python -m benchmarks.tuning.schedules --data DATA denoising preset=fast image=grey tier=1
    python -m benchmarks.tuning.schedules --data DATA denoising preset=blotchy image=luma --price .3
    python -m benchmarks.tuning.schedules --data DATA stacks preset=fast content=video tier=0
    python -m benchmarks.tuning.schedules --data DATA annealing task=inpaint preset=best
    python -m benchmarks.tuning.schedules --data DATA nnm task=denoise limit=30

It starts from the table as it is. With --price, each step first searches the columns that decide
the time. To try more or fewer passes, edit the table and run it again.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchgsr
from torchgsr._presets.tables import Row, load_table, read_table
from torchgsr.ops._pyramid import halve
from torchgsr.ops._statistics import contrast

from ..harness.degradations import tuning_problem
from ..harness.protocol import add_noise, centre_crop, load_folder, load_pairs, luma, random_mask
from . import geometry, measurements, real_noise
from .least_squares import Direction, Problem, improve
from .tables import write_table

# Noise over contrast in each tier, kept clear of the limits where two tiers blend.
TIER_RATIOS = (0.07, 0.28), (0.32, 0.75), (0.86, 1.4), (1.62, 2.5)
STACK_RATIOS = (0.15, 0.75), (0.86, 2.0)


def schedule_directions(rows: list[Row]) -> list[Direction]:
    """The first pass moves alone, and the rest along lines through at most three knots."""
    number = np.array([row["pass"] for row in rows])
    directions: list[Direction] = [(column, list(number == 1)) for column in ("level", "c")]
    for column in ("level", "c", "feedback", "discount", "momentum"):
        start = 3 if column == "momentum" else 2  # In the second pass it equals feedback.
        count = max(min(number[-1] - start + 1, 3), 0)
        for knot in np.eye(count):
            places = np.linspace(start, number[-1], count)
            directions.append((column, list(np.interp(number, places, knot) * (number >= start))))
    directions += [("taper", [1] * len(rows)), ("overshoot", list(number == number[-1]))]
    partner = np.arange(len(rows)) - np.searchsorted(number, number)
    for index in range(1, partner.max() + 1):
        directions += [(column, list(partner == index)) for column in ("level", "c", "discount")]
    return directions


def directions_for(table: str, rows: list[Row]) -> list[Direction]:
    if table in ("denoising", "stacks"):
        return schedule_directions(rows)
    columns = {
        ("nnm", "denoise"): "c level feedback",
        ("nnm", "inpaint"): "c level momentum",
        ("annealing", "inpaint"): "first last c momentum",
        ("annealing", "restore"): "first last floor c momentum trust memory leak taper",
        ("annealing", "photons"): "first last floor c momentum trust memory growth",
        ("annealing", "photons3d"): "first last floor c momentum trust memory growth",
        ("annealing", "spectrum"): "first last c momentum trust memory",
        ("annealing", "clip"): "first last c momentum memory",
        ("annealing", "deblock"): "first last floor c momentum trust memory",
        ("annealing", "demosaic"): "first last c momentum",
    }[table, rows[0]["task"]]
    discount = [("discount", [15.0])] * (rows[0]["task"] == "restore")  # Its scale is larger there.
    return [*((column, [1.0]) for column in columns.split()), *discount]


def make_problem(table: str, row: Row, clean: Tensor, place: float, seed: int) -> Problem:
    """One degraded image. `place`, from 0 to 1, goes from the easiest case to the hardest."""
    task, preset = row.get("task", "denoise"), row.get("preset", "paper-nnm")
    if task in measurements.PROBLEMS:
        return measurements.PROBLEMS[task](clean, preset, place, seed)
    if preset in real_noise.KINDS:
        return real_noise.problem(clean)
    if table == "stacks":
        low, high = STACK_RATIOS[row["tier"]]
        sigma = low * (high / low) ** place * float(contrast(clean[None, None]))
        noisy, solve = add_noise(clean, sigma, seed), getattr(torchgsr, f"denoise_{row['content']}")
        return lambda: solve(noisy, sigma, preset=preset) - clean
    if task == "restore":
        operator, y, sigma = tuning_problem(clean, place, seed)
        return lambda: torchgsr.restore(y, operator, sigma, preset=preset) - clean
    if task == "inpaint":
        mask = random_mask(clean, 0.5 + 0.3 * place, seed)
        return lambda: torchgsr.inpaint(clean, mask, preset=preset, data_range=255) - clean
    if table == "nnm":
        sigma = row["limit"]
    else:
        low, high = TIER_RATIOS[row["tier"]]
        sigma = low * (high / low) ** place * float(contrast(clean[None, :, None]))
    noisy = add_noise(clean, sigma, seed)
    return lambda: torchgsr.denoise(noisy, sigma, preset=preset, data_range=255) - clean


def save(table: str, wanted: Row, rows: list[Row]) -> None:
    """Rewrite only these rows, so that several schedules can be tuned side by side."""
    load_table.cache_clear()
    for stored, row in zip(read_table(table, **wanted), rows, strict=True):
        stored.update(row)
    everything = load_table(table)
    cells = [list(everything[0])] + [
        [f"{value:.3f}" if isinstance(value, float) else str(value) for value in row.values()]
        for row in everything
    ]
    write_table(table, cells, keys=3 if "pass" in everything[0] else 1)


def load_scenes(data: Path, wanted: Row) -> list[Tensor]:
    """Images `(C, H, W)`, or short stacks `(D, H, W)`."""
    if wanted.get("task") in measurements.PROBLEMS:
        return measurements.load_scenes(data, wanted)
    if wanted.get("preset") in real_noise.KINDS:
        return real_noise.load_scenes(data, wanted["preset"])
    if wanted.get("content") == "volume":
        brain = torch.from_numpy(np.load(data / "stacks" / "tune-mni152.npz")["data"]).float()
        middle = brain[44:140, 68:164, 36:132]
        return [part for axis in range(3) for part in middle.movedim(axis, 0).split(24)]
    images = load_folder(data / "tune-colour")
    if "image" in wanted:  # Saturated, textured and plain scenes.
        plain = [halve(truth) for truth, _ in load_pairs(data / "tune-camera", "[!s]*")]
        images = 3 * images + load_folder(data / "tune-clean")[::6] + 2 * plain
        if wanted["image"] == "colour":
            return images
        return [*map(luma, images), *load_folder(data / "tune-grey")]
    images = [luma(image) for image in images] * 2 + load_folder(data / "tune-grey")
    if wanted.get("task") == "restore":  # Plain scenes are where too little smoothing shows.
        images += [halve(luma(truth)) for truth, _ in load_pairs(data / "tune-camera", "[!s]*")]
        return [centre_crop(image, min(image.shape[1] // 32 * 32, 192)) for image in images]
    if wanted.get("content") != "video":
        return images
    clip = torch.cat([luma(frame) for frame in load_folder(data / "tune-video" / "aspen")])
    # One clip is too few, so stills are panned, zoomed and turned as well.
    return [clip[:12], clip[-12:], halve(clip[:12])] * 5 + [
        _filmed(image, seed) for seed, image in enumerate(images[18:])
    ]


def _filmed(image: Tensor, seed: int, frames: int = 12) -> Tensor:
    right, down, zoom, turn = np.random.default_rng(seed).normal(0, [0.012, 0.006, 0.008, 0.008])
    rate = torch.tensor([[zoom, turn, right], [-turn, zoom, down]], dtype=torch.float32)
    views = 0.85 * torch.eye(2, 3) + (torch.arange(frames) - frames / 2)[:, None, None] * rate
    grid = F.affine_grid(views, [frames, 1, 152, 152], align_corners=False)
    return F.grid_sample(image.expand(frames, -1, -1, -1), grid, "bicubic", "reflection", False)[
        :, 0
    ]


def tune(
    table: str, rows: list[Row], scenes: list[Tensor], options: argparse.Namespace
) -> Iterator[str]:
    """Edit `rows` in place, and yield what each step did to its own fresh crops."""
    steps, count, side = options.steps, options.images, options.crop
    random = np.random.default_rng(options.seed)
    history: list[Any] = []
    for step, chosen in enumerate(np.resize(random.permutation(len(scenes)), (steps, count))):
        problems = []
        for index, place in zip(chosen, np.linspace(0, 1, count), strict=True):
            top, left = (random.integers(max(n - side, 0) + 1) for n in scenes[index].shape[1:])
            crop = scenes[index][:, top : top + side, left : left + side]
            problems.append(make_problem(table, rows[0], crop, place, int(index) + step))
        with torch.no_grad():
            psnr, time = geometry.score(problems)
            if options.price is not None:
                geometry.search(rows, problems, options.price)
            improve(rows, directions_for(table, rows), problems, history)
            new_psnr, new_time = geometry.score(problems)
        yield f"{new_psnr - psnr:+.3f} dB in {new_time / time:.2f} of the time"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, required=True, help="holds the tune-* sets")
    parser.add_argument("table", choices=["denoising", "stacks", "annealing", "nnm"])
    parser.add_argument("rows", nargs="+", metavar="COLUMN=VALUE", help="selects the schedule")
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--images", type=int, default=8, help="fresh crops in each step")
    parser.add_argument("--crop", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--price", type=float, help="the gain in dB that is worth 2.7× the time")
    options = parser.parse_args()
    if options.price is not None and options.table == "nnm":
        parser.error("the nnm table has no geometry to search; leave out --price")
    warnings.simplefilter("ignore")

    pairs = (item.split("=") for item in options.rows)
    wanted = {key: int(value) if value.isdigit() else value for key, value in pairs}
    rows, scenes = read_table(options.table, **wanted), load_scenes(options.data, wanted)
    for step, change in enumerate(tune(options.table, rows, scenes, options), 1):
        print(*options.rows, f"step {step}: {change}", flush=True)
    save(options.table, wanted, rows)


if __name__ == "__main__":
    main()
