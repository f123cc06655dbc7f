"""Fits the members of the noise network to a table of errors."""

import torch
from torch import Tensor

from torchgsr._noise.network import MEMBERS, Prediction, Weights, predict

from .errors import Table, at_gains, best_gains

UNITS = 32
STEPS = 10_000

# A loss of r dB costs r + penalty·r², so the worst results weigh most.
_SMEARING_PENALTY, _NOISE_PENALTY = 0.35, 0.3
_HARM = 1.0  # And each dB under the input costs this much more.
_PRICES = 0.0, 0.03, 0.1, 0.15  # Of each candidate, in dB: the plainest that fits is best.
_JITTER = 0.09  # Gaussian noise on the standardised features.
_BATCH = 512
_ENTROPY, _DECAY = 0.02, 5e-6  # A reward for the shares' entropy, and weight decay.


def expected_losses(prediction: Prediction, by_gain: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's cost, and the dB that it loses, from its rows of `Table.lost`."""
    lost = at_gains(by_gain, prediction.gains)
    harm = (lost - by_gain[..., 0]).relu() * (by_gain[..., 0] > 0)
    penalty = torch.where(prediction.gains > best_gains(by_gain), _SMEARING_PENALTY, _NOISE_PENALTY)
    costs = (lost + penalty * lost.square() + _HARM * harm).clamp(max=150) + torch.tensor(_PRICES)
    return (prediction.shares * costs).sum(1), (prediction.shares * lost).sum(1)


def by_matmul(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.transpose(0, 1) @ matrices.mT).transpose(0, 1)


def train(table: Table, steps: int = STEPS) -> Weights:
    """Members differ by their start and their batches. They see standardised features."""
    width, mean = table.features.shape[1], table.features.mean(0)
    spread = table.features.std(0).clamp(min=1e-3)  # A feature may be constant in a small table.
    standard, targets = (table.features - mean) / spread, (-3 * table.lost.amin(2)).softmax(1)
    random = torch.Generator().manual_seed(0)
    hidden = 0.15 * torch.randn(MEMBERS, UNITS, 1 + width, generator=random)
    # Not zeros: a gain would start on a corner of the interpolated errors, which has no slope.
    output = 0.01 * torch.randn(MEMBERS, 8, 1 + width + UNITS, generator=random)
    weights = Weights(hidden.requires_grad_(), output.requires_grad_())
    optimiser = torch.optim.Adam(weights, 0.03)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        some = table.importance.multinomial(_BATCH * MEMBERS, replacement=True, generator=random)
        # Jitter keeps the network smooth, and stops it from overfitting.
        jitter = _JITTER * torch.randn(_BATCH, 1, width, generator=random)
        members = predict(standard[some].view(_BATCH, MEMBERS, -1) + jitter, weights, by_matmul)
        prediction = Prediction(*(one.flatten(0, 1) for one in members))
        # Each candidate is pushed to where it can do best, at first so hard that none is dropped
        # before its gain is tuned.
        push = 3 * max(1 - 1.5 * step / steps, 0) ** 2 + 0.05
        pull = _ENTROPY * prediction.shares - push * targets[some]
        share_loss = (pull * (prediction.shares + 1e-9).log()).sum(1)
        loss = expected_losses(prediction, table.lost[some])[0] + share_loss
        steep = 2 * output[:, 4:, 1:].square().sum() + hidden[..., 1:].square().sum()
        decay = output[:, :4, 1:].square().sum() + 10 * steep
        optimiser.zero_grad()
        (MEMBERS * loss.mean() + _DECAY * decay).backward()
        torch.nn.utils.clip_grad_value_(weights, 1)
        optimiser.step()
        scheduler.step()

    def for_raw_features(layer: Tensor) -> Tensor:
        bias, slopes, rest = layer.detach().tensor_split([1, 1 + width], 2)
        slopes = (slopes / spread).round(decimals=2)
        return torch.cat([bias - (slopes @ mean)[..., None], slopes, rest], 2)

    return Weights(*map(for_raw_features, weights))
