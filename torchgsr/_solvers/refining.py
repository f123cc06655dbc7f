"""A second go at a picture whose noise has an exactly known spectrum."""

from torch import Tensor

from .._presets import tuned
from .job import Job
from .restoration import restore
from .signal import Signal
from .stages import scale_by_noise
from .terms.spectrum import KnownSpectrum


def refine(signal: Signal, estimate: Tensor, job: Job) -> Tensor:
    """The noise must be the same at every brightness."""
    assert signal.noise is not None
    scaled, undo = scale_by_noise(signal)
    start = scale_by_noise(signal.with_images(estimate))[0].images
    term = KnownSpectrum.of(scaled.images, signal.noise.spectrum.to(start.dtype), start)
    schedule = tuned.annealing(job.settings, "spectrum", start.shape[1] > 1)
    return undo(restore(term, schedule, job.part(1, undo)))
