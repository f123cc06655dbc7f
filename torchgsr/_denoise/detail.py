"""What the finest scale adds to the estimate at half its size, under a camera's noise.

A camera's chroma has little fine detail, and most of that follows luma's. So luma predicts it, by
a guided filter (He, Sun and Tang, 2010), and the rest stays only where it is more than noise.
"""

import torch
from torch import Tensor

from ..ops._device import scalar
from ..ops._local import blur
from ..ops._pyramid import double, halve

# These are in units of the noise's variance. `benchmarks/tuning/real_noise.py` compares them.
RESIDUE = 0.003  # What the passes leave in a flat area.
REGULARISATION = 0.1  # Of the guided filter.
MARGIN = 1.1  # Over the noise in unfiltered chroma, whose local power varies by chance.

_TINY = 1e-18


def with_detail(coarse: Tensor, fine: Tensor, variance: Tensor, chroma_noise: Tensor) -> Tensor:
    """`coarse` enlarged, plus whatever detail in `fine` is stronger than noise.

    The first component is luma, and has been filtered. `variance` is that of the noise before, and
    `chroma_noise` the variance that is left in the others. Maps have the size of `coarse`.
    """
    smooth = double(coarse, fine)
    detail = fine - smooth
    luma, chroma = detail[:, :1], detail[:, 1:]
    moments = blur(halve(torch.cat([detail.square(), luma * chroma], 1)), 2)
    luma_power, chroma_power, shared = moments.tensor_split([1, fine.shape[1]], 1)
    luma_power = luma_power + _TINY
    luma_gain = luma_power / luma_power.add(variance, alpha=RESIDUE)
    if not chroma.shape[1]:
        return smooth.addcmul(double(luma_gain, fine), luma)
    slope = shared / luma_power.add(variance, alpha=REGULARISATION)
    unexplained = chroma_power.addcmul(slope, shared, value=-1).clamp(min=_TINY)
    gain = scalar(fine, 1).addcdiv(chroma_noise, unexplained, value=-MARGIN).relu()
    factors = double(torch.cat([luma_gain, slope.addcmul(slope, gain, value=-1), gain], 1), fine)
    of_luma, of_chroma = factors.tensor_split([fine.shape[1]], 1)
    result = smooth.addcmul(of_luma, luma)
    return torch.cat([result[:, :1], result[:, 1:].addcmul(of_chroma, chroma)], 1)
