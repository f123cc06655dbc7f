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
    coarse=Round(0.052, 1.0, 4.3, 2.7, 2.4, 2.0, 0.125, 0.6, 0.03, 0.85, 0.0035, 0.018, 0.09, 0.085),
    fine=Round(0.023, 0.45, 2.5, 5.0, 4.0, 3.2, 0.25, 0.23, 0.09, 0.44, 0.013, 0.024, 0.11, 0.15),
    last=Round(0.03, 0.7, 3.0, 6.2, 5.0, 1.1, 0.22, 0.035, 0.012, 0.11, 0.005, 0.09, 0.12, 0.028),
    spectra=0.3,
)
