"""Counts from the Triton kernels' machine code. They need no GPU, and are not times."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product

from torchgsr import denoise, explain
from torchgsr.plot import sample_image

from ..harness.every_call import call_everything
from ..harness.noises import developed
from ..harness.protocol import add_noise
from ..harness.report import table
from ..harness.setting import Setting


def _builds(preset: str, is_quick: bool) -> Iterator[list[object]]:
    from ..harness.gpu_code import GPUS, build, recording, registers_and_spills, variant

    with recording() as record:
        call_everything(preset, "triton", 96)
    variants = {variant(launch): launch for launch in record.launches}.values()
    for name, gpu in {"sm_80": GPUS["sm_80"]}.items() if is_quick else GPUS.items():
        kernels = [build(launch, gpu) for launch in variants]
        shared = [kernel.metadata.shared for kernel in kernels]
        misfits = sum(size > gpu.shared_memory for size in shared)
        spills: dict[bool, list[int]] = {False: [], True: []}
        for launch, kernel in zip(variants, kernels, strict=True):
            if gpu.target.backend == "cuda":
                is_backward = launch.kernel.__name__ == "pull_back"
                spills[is_backward].append(registers_and_spills(kernel)[1])
        yield [
            preset,
            name,
            len(kernels),
            misfits + len(record.fallbacks),
            f"{max(shared) / 1024:.0f} of {gpu.shared_memory >> 10}",
            *(max(sizes, default="") for sizes in spills.values()),
        ]


def _one_call(preset: str, sigma: float | None, is_kept: bool = False) -> list[object]:
    from ..harness.gpu_code import GPUS, build, count_call, warp_instructions

    photograph = 255 * sample_image().repeat(1, 2, 2)[:, :512, :512]
    if sigma is None:
        image = developed(photograph, 60, 0)
    else:
        image = add_noise(photograph.mean(0, keepdim=True), sigma, 0)
    call = partial(denoise, image, sigma, preset=preset, backend="triton")
    if is_kept:
        report = explain(denoise, image, sigma, preset=preset)
        call = partial(denoise, image, report.noise, preset=report.plan, backend="triton")
    record, launches, waits = count_call(call)
    instructions = sum(
        warp_instructions(launch, build(launch, GPUS["sm_80"])) for launch in record.launches
    )
    return [
        preset,
        sigma or "blind" + ", kept" * is_kept,
        len(record.launches),
        launches,
        waits,
        instructions / 1e9,
    ]


def run(setting: Setting) -> Iterator[str]:
    if find_spec("triton") is None:
        yield "This needs Triton."
        return
    presets = ["fast"] if setting.quick else ["fast", "balanced"]
    yield (
        "**These are counts from compiled code. No GPU ran it.** First, each variant that a preset "
        "uses, in every public function. A job that leaves the kernels, because of its shape or "
        "of the device's shared memory, runs on `matmul`. Spills are in bytes for each thread."
    )
    header = ["Preset", "GPU", "Variants", "Left the kernels", "Most shared memory, KiB"]
    header += ["Spills, forward", "Spills, backward"]
    yield table(header, [row for preset in presets for row in _builds(preset, setting.quick)])
    yield (
        "Then one 512×512 call: grey with σ given, or blind on a colour camera's noise. Launches "
        "are kernels and tensor operations together. Warp instructions are an upper bound for our "
        "kernels on sm_80, with no group idle. The last row has that call's noise and plan."
    )
    header = ["Preset", "σ", "Kernels", "Launches", "Waits", "Warp instructions, billions"]
    levels = [*setting.levels(15, 25, 50), None]
    kept = _one_call(presets[-1], None, is_kept=True)
    yield table(header, [*(_one_call(*one) for one in product(presets, levels)), kept])
