"""Scores for blind deblurring, which cannot know where the sharp picture was."""

import numpy as np
import torch
from torch import Tensor

_BORDER, _FURTHEST = 15, 12


def aligned_psnr(result: Tensor, truth: Tensor) -> float:
    """At the best shift in quarters of a pixel, less a border. Both are `(C, H, W)`, up to 255."""
    result, (height, width) = result.clamp(0, 255).float(), truth.shape[1:]
    inside = truth[:, _BORDER:-_BORDER, _BORDER:-_BORDER]

    def crop(down: int, across: int) -> Tensor:
        top, left = _BORDER + down, _BORDER + across
        return result[:, top : top + height - 2 * _BORDER, left : left + width - 2 * _BORDER]

    def error(shift: tuple[float, float]) -> float:
        (down, lower), (across, right) = (divmod(one, 1) for one in shift)
        rows = [crop(int(down) + n, int(across)) for n in (0, 1)]
        if right:
            rows = [
                one.lerp(crop(int(down) + n, int(across) + 1), right) for n, one in enumerate(rows)
            ]
        return float((torch.lerp(rows[0], rows[1], lower) - inside).square().mean())

    best = 0.0, 0.0
    for reach, step in (_FURTHEST, 2.0), (1.5, 0.5), (0.25, 0.25):
        steps = np.arange(-reach, reach + step / 2, step).tolist()
        best = min(((best[0] + a, best[1] + b) for a in steps for b in steps), key=error)
    return float(10 * np.log10(255**2 / max(error(best), 1e-12)))
