"""Each public function, on inputs that reach each of a preset's schedules."""

import warnings
from typing import Any

import torch

import torchgsr
from torchgsr.operators import Blur, Mask
from torchgsr.plot import sample_image

from . import noises
from .degradations import bayer_mask


def call_everything(preset: str, backend: str, side: int) -> None:
    """Forward, and backward where that takes another kernel. The results are of no interest."""
    options: dict[str, Any] = {"preset": preset, "backend": backend}
    photograph = sample_image()[:, 40 : 40 + side, 100 : 100 + side]
    blur = Blur(torch.ones(3, 3) / 9, "circular")
    with warnings.catch_warnings(action="ignore"):
        for image in photograph[:1], photograph:
            learnt = image.clone().requires_grad_()
            for sigma in 0.02, 0.1, 0.25, 0.6:
                torchgsr.denoise(learnt, sigma, **options).sum().backward()
            torchgsr.denoise(noises.blurred_noise(image, 0.1, 1.0, 0), **options)
            torchgsr.inpaint(image, image[0] > image[0].roll(1), **options)
            torchgsr.restore(image, blur, 0.01, **options)
            torchgsr.restore(torch.poisson(30 * image), blur, **options)
            torchgsr.deblock(noises.through_jpeg(255 * image, 20) / 255, **options)
            torchgsr.GroupSparsityLoss(backend=backend)(learnt[None]).backward()
        torchgsr.inpaint(photograph, bayer_mask(photograph), **options)
        stack = torch.stack([photograph[0, :32, :32].roll(n, 1) for n in range(14)])
        for sigma in 0.05, 0.4:
            torchgsr.denoise_video(stack, sigma, **options)
            torchgsr.denoise_volume(stack, sigma, **options)
        torchgsr.restore_video(stack, Mask(stack > stack.roll(1, 1)), 0, **options)
        torchgsr.GroupSparsityLoss(backend=backend)(stack[None, None].requires_grad_()).backward()
