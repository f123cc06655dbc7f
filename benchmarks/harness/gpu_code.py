"""The Triton kernels compiled for a GPU that is not there, and what their machine code shows."""

import ast
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchgsr import _backends
from torchgsr._backends.triton import backend, launches
from torchgsr._backends.triton.launches import Launch

from .counting import Counts

_TYPES = {
    torch.float32: "*fp32",
    torch.int64: "*i64",
    torch.int32: "*i32",
    int: "i32",
    float: "fp32",
}


class Gpu(NamedTuple):
    target: GPUTarget
    shared_memory: int  # The most for one block, from the vendors' programming guides.
    precision: str


GPUS = {
    "sm_75": Gpu(GPUTarget("cuda", 75, 32), 64 << 10, "ieee"),
    "sm_80": Gpu(GPUTarget("cuda", 80, 32), 163 << 10, "tf32x3"),
    "sm_86": Gpu(GPUTarget("cuda", 86, 32), 99 << 10, "tf32x3"),
    "sm_90": Gpu(GPUTarget("cuda", 90, 32), 227 << 10, "tf32x3"),
    "gfx942": Gpu(GPUTarget("hip", "gfx942", 64), 64 << 10, "ieee"),
}


class Record(NamedTuple):
    launches: list[Launch]
    fallbacks: list[str]  # The jobs that left the kernels for `matmul`.


@contextmanager
def recording() -> Iterator[Record]:
    """Let `backend="triton"` take CPU tensors, and list its launches without running them."""
    record, matmul = Record([], []), backend.MATMUL

    def launched(launch: Launch) -> None:
        record.launches.append(launch)
        if "CANDIDATES" in launch.constants:  # The tensor code after it needs valid corners.
            launch.arguments[4].numpy()[:] = launch.arguments[2].numpy()[:, None]
        elif "RUN" in launch.constants:
            launch.arguments[3].numpy()[:] = 1
        elif launch.kernel.__name__ == "shrink_groups":  # Checks would retry an empty result.
            launch.arguments[6].numpy()[:] = launch.arguments[0].numpy()

    class WatchedMatmul:
        def __getattr__(self, job: str) -> Any:
            record.fallbacks.append(job)
            return getattr(matmul, job)

    with (
        mock.patch.object(Launch, "run", launched),
        mock.patch.object(backend, "MATMUL", WatchedMatmul()),
        mock.patch.object(_backends, "_failure", lambda *_: None),
    ):
        yield record


def count_call(call: Callable[[], object]) -> tuple[Record, int, int]:
    """Of a second call: its kernels, all its launches, and its waits."""
    with recording() as record, Counts.as_on_a_gpu(call) as counts:
        kernels = record.launches[len(record.launches) // 2 :]
    return record._replace(launches=kernels), len(kernels) + counts.launches, counts.waits


def _types(launch: Launch) -> tuple[str, ...]:
    return tuple(_TYPES[getattr(one, "dtype", type(one))] for one in launch.arguments)


def variant(launch: Launch) -> tuple[Any, ...]:
    """What is equal for launches that share their machine code."""
    return launch.kernel.__name__, *launch.constants.values(), _types(launch)


def build(launch: Launch, gpu: Gpu) -> Any:
    """As the launch itself would, for tensors that are aligned as torch allocates them."""
    constants = launch.constants | (
        {"PRECISION": gpu.precision} if "PRECISION" in launch.constants else {}
    )
    warps = launch.warps
    if "SHORT" in constants:
        is_forward = launch.kernel.__name__ == "shrink_groups"
        warps = launches._WARPS[gpu.precision, not is_forward][int(constants["SHORT"])]
    types = dict(zip(launch.kernel.arg_names, _types(launch), strict=False))
    aligned = {
        (n,): [["tt.divisibility", 16]] for n, kind in enumerate(types.values()) if "*" in kind
    }
    source = ASTSource(
        launch.kernel, types | dict.fromkeys(constants, "constexpr"), constants, aligned
    )
    return triton.compile(source, gpu.target, {"num_warps": warps, "num_stages": launches.STAGES})


def _inspect(kernel: Any, tool: Any, *options: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        return subprocess.run(
            [tool.path, *options, file], capture_output=True, check=True, text=True
        ).stdout


def registers_and_spills(kernel: Any) -> tuple[int, int]:
    """Of an NVIDIA kernel. The second is the bytes of stack for each thread."""
    usage = _inspect(kernel, triton.knobs.nvidia.cuobjdump, "--dump-resource-usage")
    registers, stack = re.findall(r"REG:(\d+) STACK:(\d+)", usage)[0]
    return int(registers), int(stack)


def _trips(launch: Launch) -> dict[str, float]:
    """How often the loops of each stage run, at most."""
    given = dict(zip(launch.kernel.arg_names, launch.arguments, strict=False))
    if "CANDIDATES" in launch.constants:
        return {"measure_distances": given["row_count"], "find_cutoff": 31}
    if "RUN" in launch.constants:
        return {"spread_corners": given["elements"]}
    short, long = sorted([given["count"], given["elements"]])
    tiles = triton.cdiv(long, launch.constants["TILE"])
    panels = triton.cdiv(short, 16)
    return {
        "mean_patch": tiles,
        "gram_of": tiles,
        "shrink_groups": tiles,
        "invert": panels,
        "eliminate": short / panels - 1,
        "chebyshev_series": given["degree"] - 1,
    }


def warp_instructions(launch: Launch, kernel: Any) -> int:
    """An upper bound: every instruction once, and a loop's body for each trip that it may make."""
    stages = {
        (source.name, line): node.name
        for source in Path(launch.kernel.fn.__code__.co_filename).parent.glob("*.py")
        for node in ast.parse(source.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef)
        for loop in ast.walk(node)
        if isinstance(loop, ast.For | ast.While)
        for line in range(loop.lineno, (loop.end_lineno or 0) + 1)
    }
    runs, stage, labels = list[float](), None, {}  # How often each instruction runs.
    for line in _inspect(kernel, triton.knobs.nvidia.nvdisasm, "-c", "-g").splitlines():
        if place := re.search(r'File "(.*)", line (\d+)', line):
            stage = stages.get((Path(place[1]).name, int(place[2])))
        elif label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = len(runs)
        elif re.search(r"/\*[0-9a-f]{4,}\*/", line):
            runs.append(1)
            if stage and (jump := re.search(r"BRA.*(\.L_x_\d+)", line)) and jump[1] in labels:
                start = labels[jump[1]]
                runs[start:] = [count * _trips(launch)[stage] for count in runs[start:]]
    assert sum(runs) > len(runs), "no loop was recognised"
    return int(sum(runs) * kernel.metadata.num_warps * launch.programs)
