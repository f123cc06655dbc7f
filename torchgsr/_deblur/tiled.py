"""Deblurring as a task for the tiler: one kernel and one noise for all the tiles."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._core.context import Context
from .._inverse.kernels import main_lobe_radii, reaches_of
from .._inverse.measurement_noise import with_noise
from .._inverse.problem import InverseProblem
from .._measure.signal import Signal
from .._noise.counts import Photons
from .._noise.estimator import measure_noise
from .._noise.model import NoiseModel
from .._recording.recorder import record_measured_noise
from .._tiles.shading import model_in
from .._tiles.source import Source
from .._tiles.tiling import Tile, Tiling
from ..ops._device import read
from .deblurring import Deblurring

# A tile solves for the scene beyond its halo too, so the halo need not hold all of the kernel.
_BEYOND_THE_HALO = 0.05  # Of the kernel's weight, along each axis.
# Undoing a blur reaches further than the blur does: this many radii of its main lobe.
_LOBE_RADII = 3
_PATCH_HALOS = {"image": (0, 24, 24), "volume": (6, 6, 6)}  # For patches to find their matches in.


@dataclass(frozen=True)
class TiledDeblurring:
    deblurring: Deblurring
    is_one_tile: bool = False  # Then it is deblurred just as it would be in memory.
    noise: float | NoiseModel | None = None  # The sample's.

    @classmethod
    def of(cls, deblurring: Deblurring, source: Source) -> "TiledDeblurring":
        deblurring = replace(deblurring, kernels=deblurring.kernels.detach().cpu())
        halos = cls(deblurring).halo(source.content)
        if Tiling.of(source.size, source.channels, source.content, halos).count == 1:
            return cls(deblurring, is_one_tile=True)
        if deblurring.padding == "circular":
            raise ValueError(
                'padding="circular" needs all the data at once, but this is read in tiles; load '
                "it with numpy.asarray, or leave padding out"
            )
        return cls(replace(deblurring, padding="reflect"))

    def halo(self, content: str) -> tuple[int, ...]:
        kernels = self.deblurring.kernels
        kernels = kernels if kernels.ndim == 4 else kernels[:, None]
        reaches, radii = reaches_of(kernels, 3, _BEYOND_THE_HALO), main_lobe_radii(kernels, 3)
        axes = zip(reaches, radii, _PATCH_HALOS[content], strict=True)
        return tuple(max(reach, _LOBE_RADII * radius) + patches for reach, radius, patches in axes)

    def planned(self, sample: Signal, context: Context) -> "TiledDeblurring":
        if self.is_one_tile:
            return self
        colours = self.deblurring.colours_of(sample)
        shared = replace(
            self.deblurring, may_be_negative=not self.deblurring.stays_positive(colours)
        )
        problem = _within_sample(self.deblurring, colours).measure(colours).problem
        scale = None if problem.scale_as_counts is None else problem.scale_as_counts.cpu()
        shared = replace(shared, is_tile=True, scale_as_counts=scale)
        if sample.sigma is not None:
            return replace(self, deblurring=shared)
        photons = problem.noise.photons
        photons = photons and Photons(*(one.cpu() for one in photons))
        shared = replace(shared, is_noise_measured=sample.model is None, photons=photons)
        noise = sample.model or _noise_of(problem, colours)
        record_measured_noise(lambda: noise, sample.place)
        return replace(self, deblurring=shared, noise=noise)

    def restore(self, signal: Signal, tile: Tile, context: Context) -> Tensor:
        if signal.observed is not None and not read(signal.observed.any()):
            return signal.images
        if isinstance(self.noise, NoiseModel):
            signal = replace(signal, model=model_in(self.noise, tile))
        elif self.noise is not None:
            signal = replace(signal, sigma=signal.images.new_full((1,) * 5, self.noise))
        return self.deblurring.run(signal, context)


def _within_sample(deblurring: Deblurring, sample: Signal) -> Deblurring:
    """The sample has few planes, and a PSF that is far deeper would only take memory."""
    kernels, depth = deblurring.kernels, sample.images.shape[2]
    if kernels.ndim < 4 or (spare := (kernels.shape[1] - depth) // 2) <= 0:
        return deblurring
    kernels = kernels[:, spare:-spare]
    return replace(deblurring, kernels=kernels / kernels.sum((1, 2, 3), keepdim=True))


def _noise_of(problem: InverseProblem, sample: Signal) -> float | NoiseModel:
    """The `sigma` that gives any tile the levels that were measured in the sample."""
    if problem.noise.photons is not None or problem.noise.weights is None:
        return problem.noise.as_sigma()
    noise = measure_noise(sample.images, sample.dtype, sample.observed, errs_high=True)
    # The level that suits deblurring is not the one that suits denoising.
    factor = problem.noise.sigma / with_noise(problem, NoiseModel._of(noise, False)).noise.sigma
    return NoiseModel._of(noise._replace(levels=noise.levels * factor.view(1, 1, 1)), False)
