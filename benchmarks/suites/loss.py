"""`GroupSparsityLoss` against total variation, its cost, and training through fixed points."""

from collections.abc import Callable, Iterator
from functools import partial

import deepinv
import torch
from torch import Tensor

from torchgsr import Denoiser, GroupSparsityLoss, Settings, denoise
from torchgsr.plot import sample_image

from ..harness.contest import time_ratio
from ..harness.degradations import gaussian_kernel
from ..harness.fitting import (
    TASKS,
    Prior,
    coordinate_network,
    damage,
    decibels,
    descend,
    fit_pixels,
    total_variation,
)
from ..harness.isolated import in_new_process, peak_gib
from ..harness.protocol import add_noise, centre_crop
from ..harness.report import table
from ..harness.setting import Setting

# Total variation's, and ours.
_WEIGHTS = {
    "noise": ((5, 7, 10, 14), (0.45, 0.6, 0.8, 1.3)),
    "blur": ((2, 4, 8, 16), (0.15, 0.3, 0.5, 0.9)),
    "holes": ((3, 8, 20, 50), (0.3, 0.6, 1.0, 2.0)),
}
_TITLES = {"noise": "Noise of σ 0.1", "blur": "A 9×9 blur", "holes": "60 % missing"}


def pixels(setting: Setting) -> Iterator[str]:
    images = setting.images("set12")
    crops = [centre_crop(image, 64) for image in images[::2]]
    crops += [image[:, 8:72, -72:-8] for image in images[:2] if min(image.shape[1:]) > 80]
    clean, steps, rows = torch.stack(crops) / 255, 5 if setting.quick else 200, []
    for task in TASKS:
        damaged = damage(clean, task)
        priors: list[Callable[[torch.Tensor], torch.Tensor]] = [
            total_variation,
            GroupSparsityLoss(),
        ]
        peer, ours = (
            torch.stack([decibels(fit_pixels(damaged, prior, w, steps), clean) for w in weights])
            for prior, weights in zip(priors, _WEIGHTS[task], strict=True)
        )
        gains = ours.amax(0) - peer.amax(0)
        shared = ours[ours.mean(1).argmax()] - peer[peer.mean(1).argmax()]
        figures = gains.mean(), gains.min(), shared.mean(), shared.min()
        rows.append(
            [
                _TITLES[task],
                *(f"{one:+.2f}" for one in figures),
                _WEIGHTS[task][1][ours.mean(1).argmax()],
            ]
        )
    yield (
        f"Adam on the pixels of {len(clean)} crops of 64×64 from {setting.label('Set12')}, two of "
        "them from smooth corners: the gain in dB over total "
        "variation. Each prior gets the best of "
        "four weights, first for each crop and then for all of them together."
    )
    yield table(["Damage", "Mean", "Worst", "One weight: mean", "Worst", "That weight"], rows)


def networks(setting: Setting) -> Iterator[str]:
    clean, steps = (
        centre_crop(setting.images("set12")[0], 64)[None].cpu() / 255,
        5 if setting.quick else 1000,
    )
    rows = []
    for task, tv_weights, weight in ("noise", (5, 7, 10), 0.6), ("holes", (8, 20, 50), 0.6):

        def scores(prior: Prior, weight: float, task: str = task) -> list[float]:
            network, image = coordinate_network(clean)
            run = descend(
                list(network.parameters()), image, damage(clean, task), prior, weight, steps, 5e-3
            )
            return [float(decibels(x, clean)) for x in run]

        peer = max((scores(total_variation, w) for w in tv_weights), key=lambda run: run[-1])
        runs = scores(total_variation, 0), peer, scores(GroupSparsityLoss(), weight)
        rows.append([_TITLES[task], *(f"{run[-1]:.2f} ({max(run):.2f})" for run in runs)])
    yield (
        f"A coordinate network fitted to one crop for {steps} steps: "
        "the last PSNR, and the best on the way."
    )
    yield table(["Damage", "No prior", "Total variation", "GroupSparsityLoss"], rows)


def _cost(side: int, device: torch.device) -> tuple[float, float]:
    image = centre_crop(sample_image(), side).to(device)
    x = (image + 0.1 * torch.randn(8, *image.shape, device=device)).requires_grad_()
    loss, fast = GroupSparsityLoss(), partial(denoise, sigma=0.1, preset="fast")
    loss(fast(x[:1, :, :16, :16])).backward()
    before = peak_gib(device)
    loss(x).backward()
    added = peak_gib(device) - before
    return time_ratio(lambda: loss(x).backward(), lambda: fast(x.detach()), 7), added


def cost(setting: Setting) -> Iterator[str]:
    side = 32 if setting.quick else 128
    ratio, added = in_new_process(_cost, side, setting.device)
    yield (
        f"The loss and its backward pass on 8×3×{side}×{side} take {ratio:.2f}× the time of `fast` "
        f"with σ given, and add {added:.2f} GiB."
    )


def train_unrolled(clean: Tensor, is_fixed_point: bool, steps: int) -> list[float]:
    """The loss at each step of Adam, as a deblurring model of deepinv's learns its σ."""
    physics = deepinv.physics.BlurFFT(
        clean.shape[1:], gaussian_kernel(1.6, 9)[None, None], device=clean.device
    )
    y = add_noise(physics.A(clean)[0], 0.02, 0)[None]
    model = deepinv.optim.PGD(
        prior=deepinv.optim.PnP(Denoiser(Settings("fast", frozen_filters=is_fixed_point))),
        data_fidelity=deepinv.optim.L2(),
        stepsize=1.0,
        sigma_denoiser=0.3,
        max_iter=15 if is_fixed_point else 5,
        unfold=True,
        DEQ=deepinv.optim.optimizers.DEQConfig(max_iter_backward=15) if is_fixed_point else None,
        trainable_params=["sigma_denoiser"],
    ).to(clean.device)
    optimiser, losses = torch.optim.Adam(model.parameters(), 0.02), []
    for _ in range(steps):
        optimiser.zero_grad()
        (loss := (model(y, physics) - clean).square().mean()).backward()
        optimiser.step()
        losses.append(float(loss.detach()))
    return losses


def unrolled(setting: Setting) -> Iterator[str]:
    clean, steps = (
        centre_crop(setting.images("set12")[0], 64)[None] / 255,
        2 if setting.quick else 50,
    )
    runs = (
        -10 * torch.tensor(train_unrolled(clean, fixed, steps)).log10() for fixed in (False, True)
    )
    unfolded, equilibrium = (f"{run[0]:.2f} to {run[-1]:.2f} dB" for run in runs)
    yield (
        f"In {steps} steps of Adam on σ, deepinv's unfolded model goes from {unfolded}, and its "
        f"deep-equilibrium model with `frozen_filters` from {equilibrium}."
    )


def run(setting: Setting) -> Iterator[str]:
    for part in pixels, networks, cost, unrolled:
        yield from part(setting)
