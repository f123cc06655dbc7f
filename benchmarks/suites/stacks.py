"""Video, volumes and spectral cubes."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from unittest import mock

import numpy as np
import tifffile
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgsr import denoise, denoise_video, denoise_volume
from torchgsr._denoise import traits

from ..harness import peers
from ..harness.contest import Method, timed
from ..harness.protocol import centre_crop, load_folder
from ..harness.report import table
from ..harness.setting import Setting

_CLIPS = "calendar", "foliage", "tennis"
_VNLB = 30.60, 30.70, 28.92  # Arias and Morel's own program on these crops, without optical flow.
_STILL = 2  # Grey levels that a still region changes by between frames, at most.


def _noisy(clean: Tensor, sigma: float, seed: int = 0) -> Tensor:
    return clean + sigma * torch.from_numpy(
        np.random.default_rng(seed).standard_normal(clean.shape)
    ).to(clean)


def _db(result: Tensor, clean: Tensor) -> float:
    return float(10 * (255**2 / (result - clean).square().mean()).log10())


def _clips(setting: Setting, colour: bool) -> list[Tensor]:
    """`(T, C, H, W)`."""
    if setting.data and setting.is_standard:
        frames = [torch.stack(load_folder(setting.data / "video" / name)[:12]) for name in _CLIPS]
    else:
        image = setting.images("kodak-crops", colour=True)[0]
        frames = [torch.stack([image.roll(shift, 2) for shift in range(4)])]
    clips = [centre_crop(clip, 128).to(setting.device) for clip in frames]
    weights = torch.tensor([0.299, 0.587, 0.114], device=setting.device)[:, None, None]
    if colour:
        return [clip for clip in clips if clip.shape[1] == 3]
    return [(clip * weights).sum(1, keepdim=True) if clip.shape[1] == 3 else clip for clip in clips]


def _flicker(result: Tensor, clean: Tensor) -> float:
    is_still = F.avg_pool2d(clean.diff(dim=0).abs(), 5, 1, 2) < _STILL
    return float((result - clean).diff(dim=0)[is_still].square().mean().sqrt())


def video(setting: Setting) -> Iterator[str]:
    methods: dict[str, Method] = {"frame by frame, balanced": denoise}
    methods |= {name: partial(denoise_video, preset=name) for name in ("fast", "balanced", "best")}
    rows = []
    for label, sigma, colour in setting.levels(
        ("Grey", 10, False), ("Grey", 20, False), ("Grey", 40, False), ("Colour", 20, True)
    ):
        clips, first = _clips(setting, colour), 0.0
        for name, method in methods.items():
            if name == "best" and (colour or sigma != 20):
                continue
            runs = [
                timed(method, _noisy(clip, sigma, seed), sigma) for seed, clip in enumerate(clips)
            ]
            scores = [_db(result, clip) for (result, _), clip in zip(runs, clips, strict=True)]
            flicker = mean(
                _flicker(result, clip) for (result, _), clip in zip(runs, clips, strict=True)
            )
            seconds = sum(taken for _, taken in runs)
            first = first or seconds
            rows.append(
                [
                    f"{label}, σ {sigma}",
                    name,
                    " / ".join(f"{s:.2f}" for s in scores),
                    mean(scores),
                    flicker,
                    f"{seconds / first:.2f}×",
                ]
            )
    yield (
        f"The central 128×128 of 12 frames of {setting.label('Calendar, Foliage and Tennis')}. "
        "Flicker is the root mean square change of the error between frames, where the "
        "scene is still. VNLB, run without optical flow, scores "
        f"{' / '.join(f'{s:.2f}' for s in _VNLB)}, mean "
        f"{mean(_VNLB):.2f}, on the grey crops at σ 20."
    )
    yield table(["Noise", "Method", "Each clip", "Mean", "Flicker", "Time"], rows)
    yield from _streaming(setting)


def _streaming(setting: Setting) -> Iterator[str]:
    frame, rows = setting.images("set12")[0][0, :256, :256].cpu(), []
    # A fresh process reports the peak of its one child.
    report = (
        "import resource, subprocess, sys; "
        "subprocess.run(sys.argv[1:], check=True, capture_output=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    for count in (4,) if setting.quick else (20, 200):
        with tempfile.TemporaryDirectory() as folder:
            clip = _noisy(torch.stack([frame.roll(shift, 1) for shift in range(count)]), 20)
            tifffile.imwrite(
                source := Path(folder, "in.tif"),
                clip.clamp(0, 255).byte().numpy(),
                photometric="minisblack",
            )
            command = [
                sys.executable,
                "-m",
                "torchgsr",
                "denoise",
                str(source),
                "-o",
                f"{folder}/out.tif",
                "--stack",
                "time",
                "--preset",
                "fast",
            ]
            peak, seconds = timed(subprocess.check_output, [sys.executable, "-c", report, *command])
        rows.append([count, f"{seconds / count:.3f}", int(peak) / 2**20])
    yield "`torchgsr denoise --stack time --preset fast` on a TIFF of 256×256 frames, all included."
    yield table(["Frames", "Seconds a frame", "Peak, GiB"], rows)


def _stack(setting: Setting, name: str) -> Tensor:
    assert setting.data is not None
    return torch.from_numpy(
        np.load(setting.data / "stacks" / f"{name}.npz")["data"].astype(np.float32)
    ).to(setting.device)


def volumes(setting: Setting) -> Iterator[str]:
    if not setting.is_standard:
        yield "This needs the standard sets."
        return
    clean, rows = _stack(setting, "brainweb")[58:122, 76:140, 58:122], []
    methods: dict[str, Method] = {
        "bm4d": peers.bm4d,
        "slice by slice": lambda y, s: denoise(y[:, None], s)[:, 0],
    }
    methods |= {name: partial(denoise_volume, preset=name) for name in ("fast", "balanced", "best")}
    runs = {
        name: [timed(method, _noisy(clean, s), s) for s in (12.75, 28.05)]
        for name, method in methods.items()
    }
    for name, own in runs.items():
        speed = sum(seconds for _, seconds in runs["bm4d"]) / sum(seconds for _, seconds in own)
        rows.append([name, *(_db(result, clean) for result, _ in own), f"{speed:.0f}×"])
    yield "A cube of 64 voxels a side from BrainWeb."
    yield table(["Method", "σ 5 %", "σ 11 %", "Speed over bm4d"], rows)

    clean = _stack(setting, "brainweb")[70:102, :96, 42:138]  # With the dark air round the head.
    y, tissue = torch.hypot(_noisy(clean, 18), _noisy(0 * clean, 18, 1)), clean > 25
    blind, *given = (_db(denoise_volume(y, s)[tissue], clean[tissue]) for s in (None, 16, 18, 20))
    yield (
        f"With Rician noise of σ 18, tissue scores {blind:.2f} dB with `sigma=None`, "
        f"and {max(given):.2f} with the best σ."
    )

    rows = []
    for name, side, sigma in ("indian_pines", 96, 10), ("cloth", 128, 30):
        cube = _stack(setting, name).permute(2, 0, 1)
        cube = centre_crop(cube * (255 / cube.max()), side)
        y = _noisy(cube, sigma)
        (known, seconds), blind = timed(denoise, y, sigma), _db(denoise(y), cube)
        with mock.patch.object(traits, "MANY_BANDS", 1000):
            every, longer = timed(denoise, y, sigma)
        rows.append(
            [
                f"{name}, {side}×{side}×{len(cube)}",
                sigma,
                _db(known, cube),
                blind,
                _db(every, cube),
                f"{longer / seconds:.1f}×",
            ]
        )
    yield "Central crops of spectral cubes, whose largest value is scaled to 255."
    yield table(
        ["Cube", "σ", "σ given", "Estimated", "Every band filtered", "Speed over that"], rows
    )
