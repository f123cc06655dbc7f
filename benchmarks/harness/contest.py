"""Methods take turns on each image, so that a noisy machine slows them all alike."""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from statistics import mean, median
from typing import Any

import torch
from torch import Tensor

from torchgsr.metrics import psnr, ssim

Method = Callable[..., Tensor]
Case = tuple[Tensor, tuple[Any, ...]]  # The true image, and what a method is given.


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A call's result, and its seconds including any work that it queued on a GPU."""
    wait = torch.accelerator.synchronize if torch.accelerator.is_available() else lambda: None
    wait()
    start = time.perf_counter()
    result = function(*arguments)
    wait()
    return result, time.perf_counter() - start


def time_ratio(work: Callable[[], object], peer: Callable[[], object], repeats: int) -> float:
    """The median of `work`'s time over `peer`'s, as they take turns."""
    return median(timed(work)[1] / timed(peer)[1] for _ in range(repeats))


@dataclass
class Score:
    psnrs: list[float] = field(default_factory=list)
    ssims: list[float] = field(default_factory=list)
    times: list[float] = field(default_factory=list)  # Seconds for each 256×256 pixels.

    @property
    def psnr(self) -> float:
        return mean(self.psnrs)

    @property
    def ssim(self) -> float:
        return mean(self.ssims)

    @property
    def seconds(self) -> float:
        return median(self.times)

    def speed_over(self, peer: "Score", decimals: int = 1) -> str:
        ratio = median(theirs / ours for ours, theirs in zip(self.times, peer.times, strict=True))
        return f"{ratio:.{decimals}f}×"


def contest(
    methods: Mapping[str, Method],
    cases: Iterable[Case],
    scored_on: Callable[[Tensor], Tensor] = lambda image: image,
) -> dict[str, Score]:
    scores = {name: Score() for name in methods}
    for clean, given in cases:
        for name, method in methods.items():
            with torch.no_grad():
                result, seconds = timed(method, *given)
            pair = scored_on(result.cpu()), scored_on(clean.cpu())
            scores[name].psnrs.append(float(psnr(*pair, 255)))
            scores[name].ssims.append(float(ssim(*pair, 255)))
            scores[name].times.append(seconds * 256**2 / clean[0].numel())
    return scores
