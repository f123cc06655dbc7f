"""Fitting an image by gradient descent, on its pixels or through a network, under a prior."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchgsr.operators import Blur

from .degradations import uniform_kernel
from .protocol import add_noise, random_mask

Prior = Callable[[Tensor], Tensor]
TASKS = "noise", "blur", "holes"


class Damaged(NamedTuple):
    """From 0 to 1, and `(B, C, H, W)`."""

    y: Tensor
    forward: Callable[[Tensor], Tensor]
    noise: float
    start: Tensor

    def misfit(self, x: Tensor) -> Tensor:
        return (self.forward(x) - self.y).square().mean() / (2 * self.noise**2)


def damage(clean: Tensor, task: str) -> Damaged:
    """Noise of σ 0.1; or a 9×9 blur, or 60 % missing, each with noise of σ 0.01."""

    def noisy(images: Tensor, sigma: float) -> Tensor:
        return torch.stack([add_noise(image, sigma, seed) for seed, image in enumerate(images)])

    if task == "noise":
        return Damaged(y := noisy(clean, 0.1), lambda x: x, 0.1, y)
    if task == "blur":
        blur = Blur(uniform_kernel(9), "circular")
        return Damaged(y := noisy(blur.A(clean), 0.01), blur.A, 0.01, y)
    mask = torch.stack([random_mask(image, 0.6, seed) for seed, image in enumerate(clean)])[:, None]
    y = noisy(clean, 0.01) * mask
    means = y.sum((2, 3), keepdim=True) / mask.sum((2, 3), keepdim=True)
    return Damaged(y, lambda x: x * mask, 0.01, y.where(mask, means))


def total_variation(x: Tensor) -> Tensor:
    """Isotropic, for each pixel."""
    down, across = (x.diff(dim=dim, append=x.narrow(dim, -1, 1)) for dim in (-2, -1))
    return (down.square() + across.square() + 1e-8).sqrt().mean()


def decibels(x: Tensor, clean: Tensor) -> Tensor:
    return -10 * (x.detach() - clean).square().flatten(1).mean(1).log10()


def fit_pixels(damaged: Damaged, prior: Prior, weight: float, steps: int = 200) -> Tensor:
    x = damaged.start.clone().requires_grad_()
    *_, result = descend([x], lambda: x, damaged, prior, weight, steps, 0.03)
    return result


def descend(
    parameters: Sequence[Tensor],
    image: Callable[[], Tensor],
    damaged: Damaged,
    prior: Prior,
    weight: float,
    steps: int,
    rate: float,
) -> Iterator[Tensor]:
    """Adam, with a rate that falls to nothing. Yields the image at each step."""
    optimiser = torch.optim.Adam(parameters, rate, eps=1e-12)
    slowing = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        with torch.enable_grad():
            optimiser.zero_grad()
            x = image()
            (damaged.misfit(x) + (weight * prior(x) if weight else 0)).backward()
        optimiser.step()
        slowing.step()
        yield x.detach()


def coordinate_network(like: Tensor) -> tuple[nn.Module, Callable[[], Tensor]]:
    """From random Fourier features of each pixel's place (Tancik et al., 2020) to its value."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        places = torch.cartesian_prod(*(torch.arange(float(side)) for side in like.shape[-2:]))
        phases = places @ (torch.randn(2, 128) * torch.logspace(-1.7, 0, 128))
        layers = (
            nn.Linear(256, 96),
            nn.ReLU(),
            nn.Linear(96, 96),
            nn.ReLU(),
            nn.Linear(96, like.shape[1]),
        )
    network, features = nn.Sequential(*layers), torch.cat([phases.sin(), phases.cos()], 1)
    return network, lambda: network(features).T.reshape(like.shape) + 0.5
