"""General restoration, `y = Hx + η`: alternate a data step with one group-filtering pass."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._backends.threads import torch_on_one_thread
from .._presets.passes import geometric
from .._presets.tuned import Annealing
from ..ops._colour import Components
from ..ops._statistics import Units, contrast, image_means, root
from .data_step import DataTerm, squared_norm
from .group_filter import GroupFilter, Noise

# From a batch, the level of each image's error, the pass's number and an estimate, to the next.
Prior = Callable[[Tensor, Tensor, int, Tensor], Tensor]

_LEAST_SMOOTHNESS = 0.02
_TYPICAL_STEP = 0.3  # Between neighbouring pixels, over the contrast.
_HEAVY_NOISE_TRUST = 0.25
_TYPICAL_TRUST = 0.3  # The operator's noise gain is probed at this one.
_TYPICAL_DETAIL = 0.2  # The squared mean step between pixels, over the noise times the contrast.
_LEAST_LEVEL = 0.08  # Of the contrast.
_LEAST_WEIGHT = 1e-4  # Keeps the data step well conditioned when there is no noise.


def group_prior(group_filter: GroupFilter, schedule: Annealing) -> Prior:
    group_filter = group_filter.doing(1 / len(schedule.passes)).remembering(schedule.passes)

    def prior(images: Tensor, level: Tensor, number: int, previous: Tensor) -> Tensor:
        with torch_on_one_thread():
            units = Units.of(images, group_filter.dtype)
            z = units.apply(images)
            components = Components.plain(z)
            # Where the measurements moved the estimate far, they found detail that it lacked.
            noise = Noise(units.variance(level), components.of(z - units.apply(previous)).square())
            x = group_filter(components.of(z), noise, schedule.passes[number], number)
            return units.undo(components.undo(x))

    return prior


def _contrasts(images: Tensor) -> Tensor:
    with torch_on_one_thread():
        return contrast(images)


def _first_guess(data: DataTerm, gain: Tensor, variance: Tensor) -> Tensor:
    """Smooth enough for the noise, since later passes would take amplified noise for detail."""
    spread = _contrasts(data.smooth_solution(gain, _LEAST_SMOOTHNESS))
    smoothness = variance / (_TYPICAL_STEP * spread).square().clamp(min=1e-12)
    return data.smooth_solution(gain, _LEAST_SMOOTHNESS + smoothness.clamp(max=1e3))


def _plainness(x: Tensor, unit: Tensor) -> Tensor:
    """High for an image with little detail, where the prior is surer of its estimate."""
    steps = [x.diff(dim=dim).flatten(2) for dim in (-2, -1) if x.shape[dim] > 1] or [
        0 * x.flatten(2)
    ]
    detail = image_means(torch.cat(steps, 2).abs()).square()
    return ((_TYPICAL_DETAIL * unit + 1e-12) / (detail + 1e-12)).clamp(1, 30)


def restore_batch(
    data: DataTerm,
    sigma: Tensor,
    schedule: Annealing,
    prior: Prior,
    bounds: tuple[Tensor | None, Tensor | None] | None = None,
) -> Iterator[Tensor]:
    """ADMM with momentum and a fading dual variable, as the prior's level falls to the noise's."""
    gain = squared_norm(data.normal, data.projection).detach().clamp(min=1e-30)
    variance = sigma.square() / gain
    x = previous = z = _first_guess(data, gain, variance)
    spread, dual = _contrasts(x), torch.zeros_like(x)
    # The noise sets a floor that rises with the contrast too, as their geometric mean.
    floor = schedule.floor**2 * spread * root(variance) + 1e-24
    # Where it sets none, the level must not fall so far, or too little would be filled in.
    noisiness = (floor / ((_LEAST_LEVEL * spread).square() + 1e-24)).clamp(max=1)
    noisy, exact = (
        geometric(schedule.first, end, len(schedule.passes))
        for end in (schedule.last, max(schedule.last, _LEAST_LEVEL))
    )
    shares = [high + noisiness * (low - high) for low, high in zip(noisy, exact, strict=True)]
    levels = [((share * spread).square() + floor).sqrt() for share in shares]
    # An operator that lets little noise through can be fitted more closely, and heavy noise less.
    typical = gain * (_TYPICAL_TRUST * variance / levels[-1].square() + _LEAST_WEIGHT)
    leak = (typical * data.noise_gain(typical)).clamp(min=0.01).sqrt()
    heaviness = (variance / spread.square().clamp(min=1e-12)).clamp(max=10)
    trust = torch.maximum(schedule.trust * leak**schedule.leak, _HEAVY_NOISE_TRUST * heaviness)
    for number, level in enumerate(levels):
        plainness = _plainness(x, root(variance) * spread) ** schedule.adaptivity
        weight = gain * (trust * plainness * variance / level.square() + _LEAST_WEIGHT)
        ahead = x.lerp(previous, -schedule.passes[number].momentum)
        z = data.nearest(ahead - dual, weight, guess=z)
        given = z + dual  # With no noise, how far that is from `x` says nothing of its error.
        previous, x = x, prior(given, level, number, given.lerp(x, noisiness.to(x.dtype)))
        x = x if bounds is None else x.clamp(*bounds)
        dual = schedule.memory * (dual + z - x)
        yield x
