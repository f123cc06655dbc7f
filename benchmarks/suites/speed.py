"""The headline: speed over bm3d at 512×512, by kind of picture."""

from collections.abc import Iterator
from functools import partial
from itertools import compress
from operator import not_
from statistics import mean, median

from torch import Tensor

from torchgsr import denoise, restore
from torchgsr.metrics import psnr
from torchgsr.operators import Blur

from ..harness import peers
from ..harness.contest import Method, timed
from ..harness.degradations import BLUR_NOISE, gaussian_kernel
from ..harness.protocol import add_noise, load_pairs, were_tuned_on
from ..harness.report import table
from ..harness.setting import Setting

_SIDE, _SIGMA = 512, 25
_REPEATS = 5  # Of our call, some before the peer's and some after.

Pair = tuple[Tensor, Tensor]  # The truth, and what a method gets.


def _rows(pairs: list[Pair], peer: Method, methods: dict[str, Method]) -> Iterator[list[object]]:
    speeds: dict[str, list[float]] = {name: [] for name in methods}
    for _, y in pairs:
        times = {
            name: [timed(own, y)[1] for _ in range(_REPEATS // 2)] for name, own in methods.items()
        }
        seconds = timed(peer, y)[1]
        for name, own in methods.items():
            times[name] += [timed(own, y)[1] for _ in range(_REPEATS - _REPEATS // 2)]
            speeds[name].append(seconds / median(times[name]))
    for name, own in methods.items():
        score = mean(float(psnr(own(y), x, 255)) for x, y in pairs)
        yield [name, len(pairs), score, f"{median(speeds[name]):.1f}×", f"{min(speeds[name]):.1f}×"]


def _real(setting: Setting) -> Iterator[list[object]]:
    assert setting.data is not None
    for title, folder, every in (
        ("Default, PolyU's camera JPEGs", "polyu", 3),
        ("Default, Nam et al.'s cameras (tuned on)", "camera-noise", 2),
        ("Default, FMD's microscopes", "fmd", 3),
    ):
        pairs = load_pairs(setting.data / folder)
        unseen = list(compress(pairs, map(not_, were_tuned_on(setting.data, folder))))
        pairs = [
            (x.to(setting.device), y.to(setting.device)) for x, y in (unseen or pairs)[::every]
        ]
        yield from _rows(pairs, peers.blind_bm3d, {title: lambda y: denoise(y).clamp(0, 255)})


def run(setting: Setting) -> Iterator[str]:
    rows = list(_real(setting)) if setting.data and setting.is_standard else []
    images = setting.images("set12")
    images = [image for image in images if image.shape[-1] == _SIDE] or images
    noisy = [(x, add_noise(x, _SIGMA, seed)) for seed, x in enumerate(images)]
    methods: dict[str, Method] = {
        "Default, white noise of σ 25": denoise,
        "`fast` with σ given, the same": partial(denoise, sigma=_SIGMA, preset="fast"),
    }
    rows += _rows(noisy, lambda y: peers.bm3d(y, _SIGMA), methods)
    blur = Blur(gaussian_kernel(), "circular")
    blurred = [(x, add_noise(blur.A(x), BLUR_NOISE, seed)) for seed, x in enumerate(images)]
    deblur = partial(restore, operator=blur, sigma=BLUR_NOISE)
    rows += _rows(blurred, lambda y: peers.bm3d(y, _SIGMA), {"`restore`, a Gaussian blur": deblur})
    yield (
        "Pictures of 512×512: every third of PolyU's and FMD's that were not tuned on, every "
        f"second of Nam et al.'s, and for the rest those of {setting.label('Set12')}. A speed is "
        "the time of one call of bm3d on the same picture, over the median of five of ours. For "
        "`restore`, bm3d only denoises."
    )
    yield table(["Work", "Pictures", "PSNR", "Speed over bm3d, median", "Slowest"], rows)
