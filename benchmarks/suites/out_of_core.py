"""Data that does not fit in memory: tiles, Dask workers and video files."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import av
import dask.array as da
import numpy as np
import torch
import zarr
from distributed import Client, LocalCluster
from numpy.typing import NDArray

from torchgsr import denoise, denoise_video, denoise_volume

from ..harness.clips import audio_packets, write_clip
from ..harness.contest import timed
from ..harness.isolated import in_new_process, peak_gib
from ..harness.noises import developed
from ..harness.protocol import load_folder
from ..harness.report import table
from ..harness.setting import Setting

Array = NDArray[Any]
_AWKWARD = 37, 101, 59


def _db(result: Array, clean: Array) -> float:
    return float(10 * np.log10(255**2 / np.square(result - clean.astype("f4")).mean()))


def _noisy(clean: Array, sigma: float) -> Array:
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, "f4")


def _frames(setting: Setting, name: str) -> Array:
    """`(T, H, W, 3)`."""
    if setting.data and setting.is_standard:
        frames = load_folder(setting.data / "video" / name)
    else:
        frames = [setting.images("kodak-crops", colour=True)[0].cpu().roll(n, 2) for n in range(6)]
    return torch.stack(frames).expand(-1, 3, -1, -1).permute(0, 2, 3, 1).numpy()


def _volume(setting: Setting) -> Array:
    if setting.data and setting.is_standard:
        return np.asarray(np.load(setting.data / "stacks" / "tune-mni152.npz")["data"], "f4")
    return _frames(setting, "")[..., 0].repeat(3, 0)


def _against_whole(setting: Setting) -> Iterator[list[object]]:
    volume, clip = _volume(setting), _frames(setting, "foliage").mean(3)
    photographs = [one.cpu()[:, :256, :256] for one in setting.images("kodak-crops", colour=True)]
    row = torch.cat(photographs[:6], 2)
    wall = torch.cat([row.roll(100 * n, 2) for n in range(1 if setting.quick else 10)], 1)
    clip = np.concatenate([clip, clip[-2:0:-1]] * 4)[: 8 if setting.quick else 64]
    cases: dict[str, tuple[Any, ...]] = {
        "MRI volume": (denoise_volume, volume, _noisy(volume, 15)),
        "Clip": (denoise_video, clip, _noisy(clip, 15)),
        "Photograph, camera noise": (
            denoise,
            *(one.permute(1, 2, 0).numpy() for one in (wall, developed(wall, 40, 0))),
        ),
    }
    for name, (function, clean, y) in cases.items():
        whole, whole_seconds = timed(partial(function, y, preset="fast"))
        lazy = function(da.from_array(y, _AWKWARD), preset="fast")
        tiled, seconds = timed(partial(lazy.compute, scheduler="synchronous"))
        scores = _db(whole, clean), _db(tiled, clean)
        yield [name, "×".join(map(str, y.shape)), *scores, f"{seconds / whole_seconds:.2f}×"]


def _peak(folder: Path, shape: tuple[int, ...]) -> float:
    source, out = (
        zarr.create_array(folder / name, shape=shape, dtype="u2", chunks=(32, 128, 128))
        for name in (f"in-{shape[0]}", f"out-{shape[0]}")
    )
    for start in range(0, shape[0], 16):
        waves = 400 + 200 * np.sin(np.indices((16, *shape[1:]), "f4").sum(0) / 9)
        source[start : start + 16] = _noisy(waves, 20)
    denoise_volume(source, preset="fast", out=out)
    return peak_gib(torch.device("cpu"))


def _on_workers(volume: Array, count: int) -> tuple[Array, float]:
    options: Any = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    cluster = LocalCluster(n_workers=count, threads_per_worker=1, **options)
    with cluster, Client(cluster) as client:
        client.run(denoise_volume, volume[:24, :48, :48], preset="fast")  # Loads the kernels.
        lazy = denoise_volume(da.from_array(volume, _AWKWARD).persist(), preset="fast")
        return timed(lazy.compute)


def _clip_file(setting: Setting, folder: Path) -> str:
    clean = _frames(setting, "foliage")
    paths = [folder / name for name in ("clean.mkv", "noisy.mp4", "result.mp4")]
    write_clip(paths[0], clean.astype("u1"), quality=0)
    write_clip(paths[1], _noisy(clean, 15).round().clip(0, 255).astype("u1"))
    command = [sys.executable, "-m", "torchgsr", "denoise", str(paths[1]), "-o", str(paths[2])]
    subprocess.run(command, check=True, capture_output=True)
    frames, durations = [], []
    for path in paths:
        with av.open(path) as container:
            frames.append(
                np.stack([f.to_ndarray(format="rgb24") for f in container.decode(video=0)])
            )
            durations.append(container.duration)
    is_kept = (
        len(frames[1]) == len(frames[2])
        and durations[1] == durations[2]
        and audio_packets(paths[1]) == audio_packets(paths[2])
    )
    return (
        "`torchgsr denoise` takes an H.264 clip with noise of σ 15 "
        f"from {_db(frames[1], frames[0]):.2f} "
        f"to {_db(frames[2], frames[0]):.2f} dB. Its frame count, duration and audio packets are "
        f"{'the same' if is_kept else 'NOT the same'}."
    )


def run(setting: Setting) -> Iterator[str]:
    yield (
        f"`fast` with no σ, on an array in memory and on a Dask array with chunks of {_AWKWARD}. "
        "Time is for the tiles, over that for the whole."
    )
    yield table(["Data", "Size", "Whole", "Tiled", "Time"], list(_against_whole(setting)))
    with tempfile.TemporaryDirectory() as folder:
        side, depth = (32, 16) if setting.quick else (272, 128)
        shapes = (depth, side, side), (10 * depth, side, side)
        small, large = (in_new_process(_peak, Path(folder), shape) for shape in shapes)
        yield (
            "From Zarr to Zarr, the whole process peaks at "
            f"{small:.2f} GiB for {shapes[0]} voxels, "
            f"and at {large:.2f} GiB for ten times as many."
        )
        yield _clip_file(setting, Path(folder))
    volume = _noisy(_volume(setting), 15)
    (alone, one), (shared, two) = (_on_workers(volume, count) for count in (1, 2))
    yield (
        f"Two worker processes with a thread each are {one / two:.2f} times as fast as one on the "
        f"volume, and their results differ by at most {np.abs(alone - shared).max():g}."
    )
