"""Counts from the Triton kernels' machine code. They need no GPU, and are not times."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product

import torch

from torchgsr import denoise, inpaint, restore
from torchgsr.operators import Blur
from torchgsr.plot import sample_image

from ..harness.counting import Counts
from ..harness.protocol import add_noise
from ..harness.report import table
from ..harness.setting import Setting


def _use(preset: str) -> None:
    """Every schedule of a preset, on images large enough for its whole windows."""
    photograph = sample_image()[:, 40:136, 100:196]
    for image in photograph[:1], photograph:
        for sigma in 0.02, 0.1, 0.25, 0.6:
            denoise(image, sigma, preset=preset, backend="triton")
        inpaint(image, image[0] > image[0].roll(1), preset=preset, backend="triton")
        restore(
            image, Blur(torch.ones(3, 3) / 9, "circular"), 0.01, preset=preset, backend="triton"
        )


def _builds(preset: str) -> Iterator[list[object]]:
    from ..harness.gpu_code import GPUS, build, recording_launches, registers_and_spills, variant

    with recording_launches() as seen:
        _use(preset)
    variants = {variant(launch): launch for launch in seen}.values()
    for name, gpu in GPUS.items():
        kernels = [build(launch, gpu) for launch in variants]
        shared = [kernel.metadata.shared for kernel in kernels]
        misfits = sum(size > gpu.shared_memory for size in shared)
        usage = [registers_and_spills(kernel) for kernel in kernels if gpu.target.backend == "cuda"]
        registers, spills = map(max, zip(*usage, strict=True)) if usage else ("", "")
        if preset == "fast" and (misfits or (spills and name in ("sm_80", "sm_90"))):
            raise SystemExit(
                f"on {name}, {misfits} kernels of fast do not fit, and one spills {spills} bytes"
            )
        yield [
            preset,
            name,
            len(kernels),
            misfits,
            f"{max(shared) / 1024:.0f} of {gpu.shared_memory >> 10}",
            registers,
            spills,
        ]


def _one_call(preset: str, sigma: float) -> list[object]:
    from ..harness.gpu_code import GPUS, build, recording_launches, warp_instructions

    image = add_noise(
        255 * sample_image().mean(0, keepdim=True).repeat(1, 2, 2)[:, :512, :512], sigma, 0
    )
    call = partial(denoise, image, sigma, preset=preset, backend="triton")
    with recording_launches() as seen, Counts.as_on_a_gpu(call) as counts:
        kernels = seen[len(seen) // 2 :]
    instructions = sum(
        warp_instructions(launch, build(launch, GPUS["sm_80"])) for launch in kernels
    )
    return [
        preset,
        sigma,
        len(kernels),
        len(kernels) + counts.launches,
        counts.waits,
        instructions / 1e9,
    ]


def run(setting: Setting) -> Iterator[str]:
    if find_spec("triton") is None:
        yield "This needs Triton."
        return
    presets = ["fast"] if setting.quick else ["fast", "balanced"]
    yield (
        "**These are counts from compiled code. No GPU ran it.** First, each variant that a preset "
        "uses for denoising, inpainting and restoration, in grey and in colour. One that does not "
        "fit runs on `matmul`."
    )
    header = [
        "Preset",
        "GPU",
        "Variants",
        "Too large",
        "Most shared memory, KiB",
        "Most registers",
        "Most spilled bytes",
    ]
    yield table(header, [row for preset in presets for row in _builds(preset)])
    yield (
        "Then one grey 512×512 call with σ given. Launches are kernels and tensor operations "
        "together. Warp instructions are an upper bound for our kernels on sm_80."
    )
    header = ["Preset", "σ", "Kernels", "Launches", "Waits", "Warp instructions, billions"]
    yield table(header, [_one_call(*one) for one in product(presets, setting.levels(15, 25, 50))])
