"""The constants of the search for a kernel, from `benchmarks.tuning.blind`."""

from typing import NamedTuple


class Round(NamedTuple):
    """One round finds a cartoon of the scene, and then fits the kernel."""

    edge_penalty: float  # For each gradient of the cartoon, in a scene of typical texture.
    adaptation: float  # The power of the scene's texture that it grows with.
    noise_penalty: float  # And this many times the noise's variance is added.
    first_threshold: float  # The squared gradient that counts as an edge at first,
    threshold_fall: float  # and the factor by which that falls at each splitting.
    selection: float  # The kernel is fitted to squared gradients over this many penalties.
    softness: float  # The width of a sharp scene's edges, in pixels.
    whitening: float  # Residuals are whitened as if the kernel passed this much more power,
    noise_whitening: float  # and this much more for each unit of `gradient_gains`.
    ridge: float
    smoothness: float
    sparsity: float
    faint: float  # The density below which a part of the kernel is penalised,
    dropped: float  # and that below which it is dropped.


class Constants(NamedTuple):
    coarse: Round  # Where the kernel is a few pixels wide.
    fine: Round  # At the last scale. Between the two, each is interpolated.
    last: Round  # For the best kernel alone.
    spectra: float  # Their weight against the edges, in the last rounds.


CONSTANTS = Constants(
    coarse=Round(0.065, 0.95, 5.0, 2.4, 2.3, 1.75, 0.2, 1.0, 0.03, 0.85, 0.003, 0.013, 0.09, 0.075),
    fine=Round(0.031, 0.3, 1.8, 5.0, 4.7, 1.8, 0.26, 0.2, 0.1, 0.53, 0.015, 0.033, 0.13, 0.13),
    last=Round(0.025, 0.9, 3.1, 4.8, 5.9, 1.25, 0.2, 0.02, 0.008, 0.087, 0.005, 0.083, 0.058, 0.05),
    spectra=0.36,
)
