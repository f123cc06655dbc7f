"""Time per pixel and peak memory as images grow."""

from collections.abc import Iterator
from statistics import median

import torch

import torchgsr
from torchgsr.plot import sample_image

from ..harness.contest import timed
from ..harness.isolated import in_new_process, peak_gib
from ..harness.noises import developed
from ..harness.report import table
from ..harness.setting import Setting


def _seconds_per_megapixel(
    task: str, preset: str, size: tuple[int, int], device: torch.device
) -> float:
    tile, (height, width) = 255 * sample_image(), size
    image = (
        tile.repeat(1, -(-height // 320), -(-width // 320))[:, :height, :width]
        .contiguous()
        .to(device)
    )
    if task == "denoise":
        image.add_(torch.randn_like(image), alpha=25)
        _, seconds = timed(lambda: torchgsr.denoise(image, 25, preset=preset))
    elif task == "inpaint":
        mask = torch.rand(size, device=device) > 0.5
        _, seconds = timed(lambda: torchgsr.inpaint(image, mask, preset=preset))
    else:
        for band in image.split(250, 1):  # In bands, so that the peak is the denoiser's.
            band.copy_(developed(band.cpu(), 60, 0))
        _, seconds = timed(lambda: torchgsr.denoise(image, preset=preset))
    return seconds / (height * width / 1e6)


def _measure(task: str, preset: str, side: int, device: torch.device) -> list[object]:
    torch.manual_seed(0)
    sizes = (64, 64), (side, side), (3 * side, 4 * side), (side, side)  # The first warms up.
    _, before, large, after = (_seconds_per_megapixel(task, preset, size, device) for size in sizes)
    small = median([before, after])
    return [f"{task}, {preset}", small, large, f"{large / small:.2f}×", peak_gib(device)]


def run(setting: Setting) -> Iterator[str]:
    side = 100 if setting.quick else 1000
    jobs = setting.levels(
        ("denoise", "fast"), ("denoise camera noise with no σ", "balanced"), ("inpaint", "fast")
    )
    small, large = (f"Seconds per MP at {count * side**2 / 1e6:g} MP" for count in (1, 12))
    yield (
        "Float32 RGB: the bundled photograph, tiled. The peak is the whole process, torch included."
    )
    rows = [in_new_process(_measure, *job, side, setting.device) for job in jobs]
    yield table(["Work", small, large, "Ratio", "Peak, GiB"], rows)
