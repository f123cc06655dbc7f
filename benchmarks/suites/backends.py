"""The back ends on the same work, and what a user waits for before any work."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from statistics import median

import torchgsr

from ..harness.contest import contest, timed
from ..harness.protocol import centre_crop
from ..harness.report import table
from ..harness.setting import Setting
from .denoising import noisy_cases


def _seconds_after_torch(statement: str, **variables: str) -> float:
    code = f"import torch; from time import time; t = time(); {statement}; print(time() - t)"
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, env=os.environ | variables
    )
    return float(run.stdout)


def _start_up(quick: bool) -> Iterator[list[object]]:
    show_help = partial(
        subprocess.run,
        [sys.executable, "-m", "torchgsr", "--help"],
        capture_output=True,
        check=True,
    )
    yield ["`torchgsr --help`", median(timed(show_help)[1] for _ in range(5))]
    yield ["Importing `denoise` after torch", _seconds_after_torch("from torchgsr import denoise")]
    first_call = "import torchgsr; torchgsr.denoise(torch.rand(16, 16), 0.1)"
    yield ["A process's first call", _seconds_after_torch(first_call)]
    if not quick:
        with tempfile.TemporaryDirectory() as empty:
            yield [
                "The first call ever, which compiles",
                _seconds_after_torch(first_call, NUMBA_CACHE_DIR=empty),
            ]


def run(setting: Setting) -> Iterator[str]:
    images = [centre_crop(image, 256) for image in setting.images("paper-denoise")[:1]]
    names = ["svd", "eigh", "matmul"] + ["numba"] * (setting.device.type == "cpu")
    methods = {
        name: partial(torchgsr.denoise, preset="paper", backend=name, data_range=255)
        for name in names
    }
    scores = contest(methods, noisy_cases(images, 30))
    rows = [
        [name, f"{s.psnr:.4f}", s.seconds, s.speed_over(scores["svd"])]
        for name, s in scores.items()
    ]
    yield "The `paper` preset at σ 30, on " + setting.label("the paper's first image") + "."
    yield table(["Back end", "PSNR", "Seconds", "Speed over svd"], rows)
    yield table(["Start-up", "Seconds"], _start_up(setting.quick))
