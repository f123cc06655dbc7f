"""Inverse problems, against DPIR and other priors. Borders wrap, which DPIR's data step needs."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import deepinv
import torch
import torch.nn.functional as F
from torch import Tensor

import torchgsr
from torchgsr._core.plan import through
from torchgsr._inverse.admm import Admm
from torchgsr._inverse.arguments import as_inverse_problem
from torchgsr._inverse.operator import as_operator
from torchgsr._inverse.plan import plan_restoration
from torchgsr.operators import Downsample, RandomProjection

from ..harness import peers
from ..harness.contest import Method, contest
from ..harness.degradations import BLUR_NOISE, gaussian_kernel, motion_kernel, uniform_kernel
from ..harness.protocol import add_noise, centre_crop
from ..harness.report import psnr_table
from ..harness.setting import Setting


def _crops(setting: Setting) -> list[Tensor]:
    """BM3D runs up to 20 times an image, so these are small and few."""
    images = setting.images("set12")[::2]
    return [centre_crop(image, min(128, min(image.shape[1:]) // 32 * 32)) for image in images]


def _dpir(denoiser: torch.nn.Module, y: Tensor, physics: Any) -> Tensor:
    solver = deepinv.optim.DPIR(BLUR_NOISE / 255, denoiser=denoiser, device=y.device)
    return 255 * solver(y / 255, physics)[0]


def deblurring(setting: Setting) -> Iterator[str]:
    methods: dict[str, Method] = {
        "restore": lambda y, physics: torchgsr.restore(y, physics, BLUR_NOISE)[0],
        "DPIR with balanced": partial(_dpir, torchgsr.Denoiser("balanced")),
    }
    kernels = (
        ("Uniform 9×9", uniform_kernel()),
        ("Gaussian 1.6", gaussian_kernel()),
        ("Motion", motion_kernel()),
    )
    columns = {}
    for name, kernel in setting.levels(*kernels):
        cases = []
        for seed, image in enumerate(setting.images("set12")):
            physics = deepinv.physics.BlurFFT(image.shape, kernel[None, None], device=image.device)
            cases.append(
                (image, (add_noise(physics.A(image[None])[0], BLUR_NOISE, seed)[None], physics))
            )
        columns[name] = contest(methods, cases)
    gaps = [
        ours - theirs
        for scores in columns.values()
        for ours, theirs in zip(*(s.psnrs for s in scores.values()), strict=True)
    ]
    yield (
        f"The whole images of {setting.label('Set12')}, with noise of σ {BLUR_NOISE}. "
        "DPIR is deepinv's."
    )
    yield psnr_table(columns, "DPIR with balanced", "Gaussian 1.6")
    yield (
        f"`restore` less DPIR is {sum(gaps) / len(gaps):+.2f} dB on average, "
        f"and {min(gaps):+.2f} at worst."
    )


def _same_loop(denoiser: Callable[[Tensor, float], Tensor], y: Tensor, operator: Any) -> Tensor:
    """`restore` with another prior, at the same levels."""
    problem, give_back = as_inverse_problem(y, as_operator(operator))
    plan: Any = plan_restoration(problem, torchgsr.Settings())
    problem, undo = through(plan.stages, problem)

    def prior(images: Tensor, level: Tensor, *_: object) -> Tensor:
        return denoiser(255 * images[0, :, 0], 255 * float(level))[None, :, None] / 255

    solver = Admm(plan.schedule.data_step.term_for(problem), plan.schedule.annealing, prior)
    while not solver.is_done:
        solver.step()
    return give_back(undo(solver.image()))  # type: ignore[no-any-return]


def undersampling(setting: Setting) -> Iterator[str]:
    methods: dict[str, Method] = {
        "restore": lambda y, operator: torchgsr.restore(y, operator, 0),
        "its loop with TV": partial(_same_loop, peers.total_variation),
    }
    halve = Downsample(2, padding="circular")
    sensing = {f"{ratio:.0%}": RandomProjection(ratio) for ratio in setting.levels(0.1, 0.2, 0.3)}
    columns = {
        name: contest(
            methods, [(image, (operator.A(image), operator)) for image in _crops(setting)]
        )
        for name, operator in ({"2× enlargement": halve} | sensing).items()
    }
    bicubic = partial(F.interpolate, scale_factor=2, mode="bicubic")
    cases = [(image, (halve.A(image)[None],)) for image in _crops(setting)]
    (interpolated,) = contest({"bicubic": bicubic}, cases).values()
    yield (
        f"Centre crops of every second image of {setting.label('Set12')}, without noise. "
        "The percentages are compressive measurements per pixel."
    )
    yield psnr_table(columns, "its loop with TV", "20%")
    operator = sensing["20%"]
    ours, theirs = contest(
        {"restore": methods["restore"], "bm3d": partial(_same_loop, peers.bm3d)},
        [(image, (operator.A(image), operator)) for image in _crops(setting)[:2]],
    ).values()
    yield (
        f"At 20% on the first two crops it scores {ours.psnr:.2f} dB, and its loop with bm3d "
        f"{theirs.psnr:.2f} in {ours.speed_over(theirs)} the time."
    )
    yield f"Bicubic enlargement scores {interpolated.psnr:.2f} dB."
