"""One noisy image, measured once and then denoised under any candidate of its noise."""

import torch
from torch import Tensor

from torchgsr import Settings, _backends
from torchgsr._core.context import Context
from torchgsr._denoise.denoising import denoise_analysed
from torchgsr._denoise.plan import decide_for_tiles
from torchgsr._measure.analysis import Analysis
from torchgsr._measure.decisions import TileDecisions
from torchgsr._measure.layout import Layout
from torchgsr._measure.signal import Signal
from torchgsr._noise.blocks import Blocks
from torchgsr._noise.candidates import SHADED, fit_candidates
from torchgsr._noise.levels import shading_over
from torchgsr._noise.mixture import mix_candidates
from torchgsr._noise.network import Prediction
from torchgsr.ops._statistics import Units

_TILE = 64  # Errors are measured on four tiles of this side, which saves most of the time.


class NoisySample:
    def __init__(self, truth: Tensor, noisy: Tensor) -> None:
        self.truth, self.noisy = truth[None, :, None], noisy[None, :, None]
        self.units = Units.of(self.noisy, torch.float32, by_channel=True)
        y = self.units.apply(self.noisy)
        self.candidates = fit_candidates(Blocks.of(y, y))
        self.decisions: TileDecisions | None = None

    def _analysis(self, candidate: int, gain: float) -> Analysis:
        shares = torch.eye(4)[candidate][None]
        banding = torch.zeros(1, self.noisy.shape[1], 2)
        noise = mix_candidates(self.candidates, Prediction(shares, shares * gain), banding)
        noise = noise.in_units(self.units.scale[..., 0, 0], self.units.offset[..., 0, 0])
        if candidate == SHADED:
            noise = noise._replace(shading=_tiles(shading_over(self.noisy, noise))[:, :, 0])
        signal = Signal(_tiles(self.noisy), torch.float32, decisions=self.decisions)
        return Analysis(signal, [Layout()], {Layout(): noise})

    def hold_tiers(self, candidate: int) -> None:
        """From now on the same passes run, whatever the gain and the constants."""
        self.decisions = decide_for_tiles(self._analysis(candidate, 1.0), _context())

    def errors(self, candidate: int, gain: float) -> Tensor:
        """The result less the truth, at each pixel of the tiles."""
        x = denoise_analysed(self._analysis(candidate, gain), _context())
        return x.clamp(0, 255) - _tiles(self.truth)

    def error(self, candidate: int, gain: float) -> float:
        return float(self.errors(candidate, gain).square().mean())


def _context() -> Context:
    return Context(Settings("fast"), _backends.load("numba"), torch.float32)


def _tiles(images: Tensor) -> Tensor:
    for dim in -2, -1:
        if (length := images.shape[dim]) > 2 * _TILE:
            starts = ((length * n - 2 * _TILE) // 4 for n in (1, 3))
            images = torch.cat([images.narrow(dim, start, _TILE) for start in starts], dim)
    return images
