"""The constants of the search for a kernel, from `benchmarks.tuning.blind`."""

from typing import NamedTuple


class Parameters(NamedTuple):
    """For one iteration, which finds a cartoon of the scene and then fits the kernel.

    Each gradient of the cartoon costs `edge_penalty · texture^adaptation + noise_penalty · σ²`.
    """

    edge_penalty: float
    adaptation: float
    noise_penalty: float
    first_threshold: float  # The squared gradient that counts as an edge at first.
    threshold_fall: float  # The factor by which that falls at each splitting.
    selection: float  # The kernel is fitted to squared gradients over this many times that cost.
    softness: float  # The width of a sharp scene's edges, in pixels.
    # Residuals are whitened by `|K|² + whitening + noise_whitening · laplacian_spectrum`.
    whitening: float
    noise_whitening: float
    # The weights of the penalties on the kernel: its squares, its squared gradients, and ℓ1.
    tikhonov: float
    smoothness: float
    sparsity: float
    faint: float  # The density below which ℓ1 acts.
    dropped: float  # The density below which a part of the kernel is set to 0.


class Constants(NamedTuple):
    coarse: Parameters  # Where the kernel is a few pixels wide.
    fine: Parameters  # Where it is large. Between the two, each constant is interpolated.
    last: Parameters  # For refining the best kernel.
    spectra: float  # Their weight against the edges, in that refinement.


CONSTANTS = Constants(
    coarse=Parameters(
        edge_penalty=0.065,
        adaptation=0.95,
        noise_penalty=5.0,
        first_threshold=2.4,
        threshold_fall=2.3,
        selection=1.75,
        softness=0.2,
        whitening=1.0,
        noise_whitening=0.03,
        tikhonov=0.85,
        smoothness=0.003,
        sparsity=0.013,
        faint=0.09,
        dropped=0.075,
    ),
    fine=Parameters(
        edge_penalty=0.031,
        adaptation=0.3,
        noise_penalty=1.8,
        first_threshold=5.0,
        threshold_fall=4.7,
        selection=1.8,
        softness=0.26,
        whitening=0.2,
        noise_whitening=0.1,
        tikhonov=0.53,
        smoothness=0.015,
        sparsity=0.033,
        faint=0.13,
        dropped=0.13,
    ),
    last=Parameters(
        edge_penalty=0.025,
        adaptation=0.9,
        noise_penalty=3.1,
        first_threshold=4.8,
        threshold_fall=5.9,
        selection=1.25,
        softness=0.2,
        whitening=0.02,
        noise_whitening=0.008,
        tikhonov=0.087,
        smoothness=0.005,
        sparsity=0.083,
        faint=0.058,
        dropped=0.05,
    ),
    spectra=0.36,
)
