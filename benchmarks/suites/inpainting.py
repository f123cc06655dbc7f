"""Pixels missing at random, scored on luma as in the paper."""

from collections.abc import Iterator

from torchgsr import inpaint

from ..harness import peers
from ..harness.contest import Method, contest
from ..harness.protocol import luma, random_mask
from ..harness.report import psnr_table
from ..harness.setting import Setting


def _on_luma(preset: str) -> Method:
    return lambda image, mask: inpaint(luma(image), mask, preset=preset, data_range=255)


def run(setting: Setting) -> Iterator[str]:
    images, columns = setting.images("paper-inpaint", colour=True), {}
    methods = {name: _on_luma(name) for name in ("fast", "balanced", "best", "paper", "paper-nnm")}
    methods |= {
        "balanced, RGB": inpaint,
        "scikit-image biharmonic, RGB": peers.biharmonic,
        "OpenCV Telea, RGB": peers.telea,
    }
    for missing in setting.levels(0.8, 0.7, 0.6, 0.5):
        masks = [random_mask(image, missing, seed) for seed, image in enumerate(images)]
        cases = [(image, (image * mask, mask)) for image, mask in zip(images, masks, strict=True)]
        columns[f"{missing:.0%}"] = contest(methods, cases, scored_on=luma)
    label = setting.label("five of the paper's images")
    yield (
        f"Luma PSNR by share of missing pixels, on {label}. Methods see only luma unless "
        "marked RGB."
    )
    published = "\n| GSR-WNNM, published | 25.28 | 27.67 | 29.75 | 31.85 | | |"  # Zha et al.
    yield psnr_table(columns, "paper", "70%") + published * setting.is_standard
