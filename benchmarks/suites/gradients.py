"""What the backward pass costs, and that a network trains through it."""

from collections.abc import Iterator
from statistics import median

import torch
from torch import Tensor, nn

from torchgsr import Denoiser
from torchgsr.metrics import psnr
from torchgsr.plot import sample_image

from ..harness.contest import timed
from ..harness.isolated import in_new_process, peak_gib
from ..harness.report import table
from ..harness.setting import Setting


def _crops(image: Tensor, count: int, side: int) -> Tensor:
    tops, lefts = (torch.randint(length - side + 1, (count,)) for length in image.shape[1:])
    return torch.stack(
        [image[:, t : t + side, u : u + side] for t, u in zip(tops, lefts, strict=True)]
    )


def _cost(backend: str, side: int, device: torch.device) -> list[object]:
    torch.manual_seed(0)
    clean, denoiser = _crops(sample_image(), 8, side).to(device), Denoiser("fast", backend)
    y = clean + 0.1 * torch.randn_like(clean)

    def both(images: Tensor) -> None:
        denoiser(images.clone().requires_grad_(), 0.1).square().mean().backward()

    both(y[:1, :, :8, :8])
    before = peak_gib(device)
    times = [
        (timed(denoiser, y, 0.1)[1], timed(both, y)[1])
        for _ in range(3 if backend == "numba" else 1)
    ]
    ratio = median(total / forward for forward, total in times)
    return [
        backend,
        median(forward for forward, _ in times),
        f"{ratio:.2f}×",
        peak_gib(device) - before,
    ]


def _training(steps: int, device: torch.device) -> str:
    torch.manual_seed(0)
    photograph, denoiser = sample_image().mean(0, keepdim=True).to(device), Denoiser("fast")
    features, head = nn.Conv2d(1, 8, 3, bias=False).to(device), nn.Linear(8, 1).to(device)

    def score(image: Tensor, count: int) -> Tensor:
        clean = _crops(image, count, 32)
        y = clean + torch.empty_like(clean[:, :, :1, :1]).uniform_(0.03, 0.2) * torch.randn_like(
            clean
        )
        kernels = features.weight - features.weight.mean((2, 3), keepdim=True)
        energy = nn.functional.conv2d(y, kernels).abs().mean((2, 3)).log()
        return psnr(denoiser(y, (head(energy) / 2 - 2.5).exp()[:, 0]), clean).mean()

    def held_out() -> float:
        with torch.no_grad(), torch.random.fork_rng():
            torch.manual_seed(1)
            return float(score(photograph[..., 160:], 16))

    nn.init.zeros_(head.weight)
    before, optimiser = held_out(), torch.optim.Adam([features.weight, *head.parameters()], 0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        (-score(photograph[..., :160], 4)).backward()
        optimiser.step()
    return (
        f"A two-layer network that predicts σ for `Denoiser` is trained for {steps} "
        "steps on one half "
        f"of the bundled photograph. On the other half it goes from {before:.2f} to "
        f"{held_out():.2f} dB."
    )


def run(setting: Setting) -> Iterator[str]:
    side = 24 if setting.quick else 128
    backends = ["numba" if setting.device.type == "cpu" else "auto"] + ["matmul", "eigh"] * (
        not setting.quick
    )
    yield f"`fast` on 8×3×{side}×{side}."
    rows = [in_new_process(_cost, backend, side, setting.device) for backend in backends]
    yield table(
        ["Back end", "Forward, seconds", "Forward and backward over forward", "Added, GiB"], rows
    )
    yield _training(3 if setting.quick else 100, setting.device)
