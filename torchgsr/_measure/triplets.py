"""Three planes in a row: the fewest that tell noise, which is fresh in each, from change."""

from dataclasses import replace

import torch
from torch import Tensor

from .sampling import joined, sample_parts
from .signal import Signal


def sample_of(signal: Signal) -> Signal:
    """What the tiler would sample of one stack, with no gradient. A sample is not cut again."""
    parts = sample_parts(signal.images.shape[2:], signal.images.shape[1])

    def sampled(values: Tensor) -> Tensor:
        whole, concatenate = values.detach(), lambda crops, axis: torch.cat(crops, 2 + axis)
        return joined(parts, lambda box: whole[:, :, *box], concatenate)

    observed = None if signal.observed is None else sampled(signal.observed)
    return replace(signal, images=sampled(signal.images), observed=observed)


def triplets(sample: Tensor) -> tuple[Tensor, ...]:
    """From `(1, C, D, H, W)`: each triplet's first, second and third plane, as `(C, N, H, W)`."""
    return sample[0, :, : sample.shape[2] // 3 * 3].unflatten(1, (-1, 3)).unbind(2)
