"""`y = A(x) + noise`, in the form that the solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from .._noise.counts import Photons
from .._noise.model import NoiseModel
from ..ops._device import read
from .flattening import Flattening
from .terms.protocol import Linear, Map

if TYPE_CHECKING:
    from .operator import Operator


class MeasurementNoise(NamedTuple):
    sigma: Tensor  # (B, 1, 1, 1, 1): the typical level.
    weights: Tensor | None = None  # (B, M): the mean level over each measurement's own level.
    photons: Photons | None = None
    is_map: bool = False  # Whether the user gave each measurement's level. A weight may then be 0.

    def as_sigma(self) -> float | NoiseModel:
        """The first image's photon model if there is one, or else its typical level."""
        if self.photons is None:
            return float(read(self.sigma.flatten()[0]))
        gain, black = (read(one.flatten()[0]) for one in (self.photons.gain, self.photons.black))
        return NoiseModel.poisson_gaussian(gain, offset=black)

    def __str__(self) -> str:
        kind = "photon noise" if self.photons else "noise"
        return f"{kind} that calls for a sigma of {read(self.sigma.mean()):.3g}"


class Unmeasured(NamedTuple):
    """Masks of a picture's pixels, `(B, C, D, h, w)`."""

    added: Tensor  # Put there after the picture was taken, so they say nothing of the scene.
    too_bright: Tensor  # Clipped, so they only bound it.
    too_dark: Tensor

    @property
    def pixels(self) -> Tensor:
        return self.added | self.too_bright | self.too_dark


@dataclass(frozen=True)
class InverseProblem:
    operator: "Operator"
    flattening: Flattening
    forward: Map
    linear: Linear | None  # `None` for a nonlinear operator.
    y: Tensor  # (B, M)
    like: Tensor  # (B, C, D, H, W), of the solution's shape.
    initial: Tensor | None
    noise: MeasurementNoise
    bounds: Sequence[Any] = ()  # The least and the greatest value of the solution, or `None`s.
    unmeasured: Unmeasured | None = None
    # Its typical brightness, if its noise is white but `positivity.py` solves it as counts.
    scale_as_counts: Tensor | None = None
