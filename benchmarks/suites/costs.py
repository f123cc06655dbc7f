"""Work off the plain path: sparse repairs and float64. And how near the kernels are to the peak."""

from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from torchgsr import denoise, inpaint
from torchgsr._backends.numba import backend
from torchgsr._backends.threads import allowed_threads
from torchgsr.plot import sample_image

from ..harness.contest import time_ratio, timed
from ..harness.peak import peak_rate
from ..harness.protocol import add_noise
from ..harness.report import table
from ..harness.setting import Setting


def _photograph(height: int, width: int) -> Tensor:
    tiled = (255 * sample_image()).byte().repeat(1, -(-height // 320), -(-width // 320))
    return tiled[:, :height, :width].contiguous()


def _scratched(height: int, width: int) -> Tensor:
    """Two scratches, over 0.2 % of 512×512 pixels."""
    picture = Image.new("1", (width, height), 1)
    for line in (40, 60, 300, 170), (420, 230, 330, 490):
        ImageDraw.Draw(picture).line(line, 0)
    return torch.from_numpy(np.array(picture))


def _share_of_the_peak(y: Tensor) -> str:
    """Counts only the distances, the Gram matrices and their reduction, so it is a lower bound."""
    with (
        mock.patch.object(backend, "match", wraps=backend.match) as match,
        mock.patch.object(backend, "shrink", wraps=backend.shrink) as shrink,
    ):
        denoise(y, 25, preset="fast")
    operations = 0.0
    for (guide, search), _ in match.call_args_list:
        pairs = search.windows.numel() * search.grid.rows.window * search.grid.cols.window
        operations += 3 * pairs * len(guide) * int(np.prod(search.grid.patch))
    for (groups, _, planes, _), _ in shrink.call_args_list:
        short, long = sorted([groups.corners.shape[1], len(groups.weights(planes))])
        operations += len(groups.corners) * short**2 * (long + 4 / 3 * short)
    rate = operations / min(timed(partial(denoise, y, 25, preset="fast"))[1] for _ in range(7))
    peak = peak_rate() * allowed_threads()
    return (
        f"A whole grey 512×512 `fast` call does at least {rate / 1e9:.0f} GFLOP/s, which is "
        f"{rate / peak:.0%} of the {peak / 1e9:.0f} that a loop of fused multiply-adds reaches "
        "on these cores."
    )


def run(setting: Setting) -> Iterator[str]:
    preset, large = ("fast", (600, 700)) if setting.quick else ("balanced", (3000, 4000))
    small, huge = (
        partial(inpaint, _photograph(*size).to(setting.device), _scratched(*size), preset=preset)
        for size in ((512, 512), large)
    )
    y = add_noise(_photograph(512, 512).float(), 25, 0)
    array = np.ascontiguousarray(y.permute(1, 2, 0).numpy())
    quick = partial(denoise, sigma=25, preset="fast")
    pairs = {
        "Inpainting scratches over 0.2 % of 3×512×512, over denoising it": (
            small,
            partial(denoise, y.to(setting.device), 25, preset=preset),
        ),
        f"The same scratches in {large[0] * large[1] / 1e6:g} MP, over those in 512×512": (
            huge,
            small,
        ),
        "A float64 array over a float32 one, `fast`": (
            partial(quick, array.astype(float)),
            partial(quick, array),
        ),
    }
    repeats = 1 if setting.quick else 5
    yield table(
        ["Work", "Time"],
        [[name, f"{time_ratio(*pair, repeats):.2f}×"] for name, pair in pairs.items()],
    )
    yield _share_of_the_peak(y[:1])
