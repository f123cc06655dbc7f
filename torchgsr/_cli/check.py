"""`torchgsr check`: what is installed, and whether each back end is right on each device."""

import platform
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version

import click
import torch
from torch import Tensor

from .. import __version__, _backends, denoise, explain, which_backend
from .._sample import PHOTOGRAPH
from ..io import read_image
from ..metrics import psnr
from .messages import describe

_PACKAGES = "torch", "triton", "numba", "numpy"
_SIGMA = 25
_CPU_SIDE, _GPU_SIDE = 96, 320  # A GPU needs more work to show its speed.
_ONLY_ON = {"numba": "cpu", "triton": "cuda"}
_TOLERANCE = 0.05  # In dB. Rounding makes some other patches the nearest.


def _devices() -> Iterator[tuple[torch.device, str]]:
    yield torch.device("cpu"), f"{platform.machine()}, {torch.get_num_threads()} threads"
    for index in range(torch.cuda.device_count()):
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        capability = ".".join(map(str, torch.cuda.get_device_capability(index)))
        name = torch.cuda.get_device_name(index)
        yield torch.device("cuda", index), f"{name}, {capability}, {toolkit}"
    if torch.mps.is_available():
        yield torch.device("mps"), "Apple GPU"


def _timed(noisy: Tensor, backend: str) -> tuple[Tensor, float]:
    start = time.perf_counter()
    result = denoise(noisy, _SIGMA, preset="fast", backend=backend).cpu()  # The copy waits for it.
    return result, time.perf_counter() - start


def _replayed(noisy: Tensor) -> tuple[Tensor, float]:
    """The result of a call that was captured on another image, and the seconds of its replay."""
    call = partial(
        denoise, sigma=_SIGMA, preset=explain(denoise, noisy, _SIGMA, preset="fast").plan
    )
    frame, graph = noisy.flip(-1), torch.cuda.CUDAGraph()
    with torch.cuda.device(noisy.device):
        call(frame)  # This compiles the kernels and uploads their constants.
        with torch.cuda.graph(graph, stream=torch.cuda.Stream()):
            result = call(frame)
        frame.copy_(noisy)
        start = time.perf_counter()
        graph.replay()
        return result.cpu(), time.perf_counter() - start


def _check_device(device: torch.device) -> Iterator[tuple[str, str, bool]]:
    """A line for each back end and for a CUDA graph, and whether all is well."""
    side = _CPU_SIDE if device.type == "cpu" else _GPU_SIDE
    clean = read_image(PHOTOGRAPH).float()[:, :side, -side:]
    noisy = clean + _SIGMA * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    exact, _ = _timed(noisy, "svd")
    names = [name for name in _backends.NAMES[1:] if _ONLY_ON.get(name, device.type) == device.type]
    runs = {name: partial(_timed, backend=name) for name in names}
    # A capture that fails can leave the device unusable, so it comes last.
    for backend, run in (runs | {"graph": _replayed} if device.type == "cuda" else runs).items():
        try:
            run(noisy.to(device))  # This one compiles.
            result, seconds = run(noisy.to(device))
        except Exception as error:
            yield backend, f"FAILS: {describe(error)}", False
            continue
        gap = abs(float(psnr(result, clean, 255) - psnr(exact, clean, 255)))
        distance = float(psnr(result, exact, 255))
        verdict = "agrees" if gap <= _TOLERANCE else "DISAGREES"
        timing = f"{1e3 * seconds:7.1f} ms for 3×{side}×{side}"
        line = f"{verdict}: {distance:5.1f} dB from svd on the CPU, {timing}"
        yield backend, line, gap <= _TOLERANCE


def run_check() -> int:
    """Returns the exit status."""
    versions = [f"torchgsr {__version__}", f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    click.echo(f"{', '.join(versions)}, on {platform.system()} {platform.release()}")
    is_well = True
    for device, name in _devices():
        click.echo(f"\n{device}: {name}; auto is {which_backend(torch.zeros(8, 8, device=device))}")
        for backend, line, passed in _check_device(device):
            click.echo(f"{device!s:<7} {backend:<7} {line}")
            is_well &= passed
    return int(not is_well)
