"""Fit the noise estimator's constants, and rewrite `torchgsr/_noise/fitted.py`.

    python -m benchmarks.tuning.noise DATA [STEPS]

It follows the gradient of the blind call's PSNR, from the constants as they are. The images are the
`tune-*` sets, `camera-noise`, and the twelve `fmd` pairs whose names have `_1_`.
"""

import math
import re
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgsr import denoise
from torchgsr._noise import fitted
from torchgsr.ops._pyramid import double, halve

from ..harness.noises import as_bytes, blurred_noise, photon_counts, through_jpeg
from ..harness.protocol import add_noise, load_folder, load_pairs, luma

Pair = tuple[Tensor, Tensor]

_SIDE = 256
_UNSEEN_ERROR = 8.0  # Added to a clean image's squared error: under it, nobody sees a change.
# About how far each constant may move in one step.
_RATES = (
    {"IS_NOISE": 0.2, "IS_CORRELATED": 0.2, "LEEWAY": 0.02}
    | dict.fromkeys(("DOUBT", "SHORTFALL", "PROCESSED", "TEXTURE", "RISE", "SEEN_RISE"), 0.03)
    | dict.fromkeys(("CORRELATED_MARGIN", "UNEVEN_MARGIN"), 0.01)
)


def _sources(data: Path, random: np.random.Generator) -> list[tuple[float, Callable[[], Pair]]]:
    """Each kind of noise, with its weight. Camera JPEGs can gain little, so they weigh more."""
    shots = load_pairs(data / "tune-camera", "[!s]*") + load_pairs(data / "camera-noise")
    phones, cells = load_pairs(data / "tune-camera", "sidd*"), load_pairs(data / "fmd", "*_1")
    colour = load_folder(data / "tune-colour")
    scenes = load_folder(data / "tune-grey") + colour + [luma(image) for image in colour]
    scenes += [halve(image) for image in colour] + [truth for truth, _ in shots]

    close_ups = [double(image, image.repeat(1, 2, 2)) for image in colour] + [x for x, _ in shots]

    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def crop(pairs: list[Pair], side: int = _SIDE) -> Pair:
        truth, shot = pairs[random.integers(len(pairs))]
        top, left = (random.integers(max(length - side, 0) + 1) for length in truth.shape[1:])
        part = ..., slice(top, top + side), slice(left, left + side)
        return truth[part], shot[part]

    def made(
        degrade: Callable[[Tensor, int], Tensor], among: list[Tensor] = scenes
    ) -> Callable[[], Pair]:
        def draw() -> Pair:
            truth, _ = crop([(scene, scene) for scene in among])
            return truth, degrade(truth, int(random.integers(2**31)))

        return draw

    def photons(x: Tensor, seed: int) -> Tensor:
        return photon_counts(x, peak := between(1, 1000), seed) * (255 / peak)

    def scanned(x: Tensor, seed: int) -> Tensor:
        """Weak at low frequencies, and stronger on one side, as a back-projection's."""
        fine, coarse = (blurred_noise(0 * x, 1, width, seed) for width in (0.6, 1.5))
        slope = torch.linspace(1, between(1, 2), x.shape[2])
        return x + between(5, 15) * slope * (fine - 0.35 * coarse)

    def developed(x: Tensor, seed: int) -> Tensor:
        """A camera's own JPEG: mostly grey grain, blotches of colour, and quiet highlights."""
        grain = blurred_noise(0 * x[:1], 1, between(0.5, 0.9), seed)
        blotches = blurred_noise(0 * x, between(0.2, 0.7), between(1.2, 2.5), seed + 1)
        level = between(2.5, 7) * (x / 255 + 0.1).sqrt() * (2.2 - 2 * x / 255)
        return through_jpeg(x + level * (grain + blotches), int(between(90, 98)))

    def compressed(x: Tensor, seed: int) -> Tensor:
        return through_jpeg(add_noise(x, between(8, 25), seed), int(between(50, 92)))

    return [
        (1.5, lambda: crop(phones)),
        (2, lambda: crop(shots[:-5], 320)),
        (2, lambda: crop(shots[:-5], 320)),
        (2, lambda: crop(shots, 320)),
        (1, lambda: crop(cells, 320)),
        (0.4, made(lambda x, _: x)),
        (3, made(lambda x, seed: add_noise(x, between(6, 50), seed))),
        (0.5, made(lambda x, seed: as_bytes(add_noise(x, between(10, 50), seed)))),
        (1, made(lambda x, seed: blurred_noise(x, between(5, 20), between(0.5, 2), seed))),
        (1.5, made(compressed)),
        (2, made(developed, close_ups)),
        (1, made(photons)),
        (0.5, made(scanned)),
    ]


def _save(values: dict[str, Tensor]) -> None:
    path = Path(fitted.__file__)
    text = path.read_text("utf-8")
    for name, value in values.items():
        rounded = np.round(value.detach().double().numpy(), 2).tolist()
        written = tuple(rounded) if value.ndim else rounded
        text = re.sub(rf"^{name} = .*", f"{name} = {written}", text, flags=re.MULTILINE)
    path.write_text(text, "utf-8")


def main(data: Path, steps: int) -> None:
    sources = _sources(data, np.random.default_rng(0))
    values = {name: torch.tensor(getattr(fitted, name), requires_grad=True) for name in _RATES}
    vars(fitted).update(values)
    optimiser = torch.optim.Adam([{"params": [values[n]], "lr": r} for n, r in _RATES.items()])
    slowing = torch.optim.lr_scheduler.LinearLR(optimiser, 1, 0.05, steps)
    for step in range(steps):
        optimiser.zero_grad()
        for weight, draw in sources:
            truth, shot = draw()
            error = (denoise(shot, preset="fast").clamp(0, 255) - truth).square().mean()
            if error.requires_grad:
                (weight * (error + _UNSEEN_ERROR * shot.equal(truth)).log()).backward()
        torch.nn.utils.clip_grad_norm_(values.values(), 3)
        optimiser.step()
        slowing.step()
        values["LEEWAY"].data.clamp_(min=0.02)
        print(step, *(value.detach().numpy().round(2) for value in values.values()), flush=True)
    _save(values)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 80)
