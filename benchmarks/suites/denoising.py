"""White noise of a known level."""

from collections.abc import Iterator
from functools import partial

from torch import Tensor

import torchgsr

from ..harness import peers
from ..harness.contest import Case, Method, contest
from ..harness.protocol import add_noise
from ..harness.report import plot_psnr_against_time, psnr_table, table
from ..harness.setting import Setting

PRESETS = "fast", "balanced", "best"
PEERS = {
    "bm3d": peers.bm3d,
    "scikit-image NLM": peers.non_local_means,
    "scikit-image TV": peers.total_variation,
    "OpenCV NLM": peers.opencv_non_local_means,
}
# Zha et al., Tables I and II, at σ 20, 30, 40, 50, 75 and 100.
PUBLISHED: list[list[object]] = [
    ["GSR-WNNM, published", 31.89, 29.91, 28.51, 27.41, 25.45, 24.13],
    ["GSR-NNM, published", 30.29, 28.37, 27.52, 26.14, 23.92, 22.04],
    ["SSIM of GSR-WNNM, published", "0.9021", "0.8707", "0.8428", "0.8171", "0.7667", "0.7271"],
]


def presets(*names: str) -> dict[str, Method]:
    return {name: partial(torchgsr.denoise, preset=name, data_range=255) for name in names}


def noisy_cases(images: list[Tensor], sigma: float) -> list[Case]:
    return [(image, (add_noise(image, sigma, seed), sigma)) for seed, image in enumerate(images)]


def grey(setting: Setting) -> Iterator[str]:
    images, label = setting.images("set12"), setting.label("Set12")
    on_eigh = partial(torchgsr.denoise, preset="fast", backend="eigh")
    methods = presets(*PRESETS) | {"fast on eigh": on_eigh} | PEERS
    columns = {
        f"σ {s}": contest(methods, noisy_cases(images, s)) for s in setting.levels(15, 25, 50)
    }
    plot_psnr_against_time(
        columns["σ 25"], PRESETS, f"Denoising {label} at σ 25", setting.out / "psnr-time.png"
    )
    yield f"On {label}."
    yield psnr_table(columns, "bm3d", "σ 25")
    speeds = (
        f"{scores['fast'].speed_over(scores['bm3d'])} at {name}" for name, scores in columns.items()
    )
    yield f"The speed of `fast` over bm3d is {', '.join(speeds)}."
    yield "![PSNR against time](psnr-time.png)"


def against_the_paper(setting: Setting) -> Iterator[str]:
    images, sigmas = setting.images("paper-denoise"), setting.levels(20, 30, 40, 50, 75, 100)
    methods = presets("balanced", "paper", "paper-nnm")
    columns = [contest(methods, noisy_cases(images, sigma)) for sigma in sigmas]
    rows = [[name, *(scores[name].psnr for scores in columns)] for name in methods]
    rows += [
        ["SSIM of paper", *(f"{scores['paper'].ssim:.4f}" for scores in columns)],
    ]
    yield "On " + setting.label("the paper's 14 grey images") + "."
    yield table(["Method", *(f"σ {s}" for s in sigmas)], [*rows, *PUBLISHED * setting.is_standard])


def colour(setting: Setting) -> Iterator[str]:
    images, methods = setting.images("kodak-crops", colour=True), presets(*PRESETS) | PEERS
    columns = {
        f"σ {s}": contest(methods, noisy_cases(images, s)) for s in setting.levels(50, 25)[::-1]
    }
    yield f"On {setting.label('six Kodak crops')}. Here bm3d is `bm3d_rgb`."
    yield psnr_table(columns, "bm3d", "σ 25")
