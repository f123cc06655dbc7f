"""`--save-noise` and `--noise`: a `NoiseModel` in a file that `torch.load` opens too."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .._files.outputs import Output
from .._files.page import Page
from .._inputs.images import array_batch
from .._measure.analysis import Analysis
from .._measure.preparing import prepare
from .._noise.model import NoiseModel
from .overwriting import Overwriting
from .tasks import known_pixels

_SUFFIXES = ".pt", ".pth"
_MEASURED_PAGES = 16


def noise_output(path: Path, source: Path, overwrite: bool) -> Output:
    if source.is_dir():
        raise ValueError("--save-noise takes one file; its model then serves a folder, by --noise")
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: the name of a noise model must end in .pt")
    return Overwriting(overwrite).output(path)


def write_noise(output: Output, model: NoiseModel) -> None:
    with output.writing() as file:
        torch.save(model, file)


def read_noise(path: Path) -> NoiseModel:
    problem = f"{path} holds no noise model; write one with torchgsr estimate --save-noise"
    with path.open("rb") as file:
        try:
            model = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise ValueError(problem) from error
    model = model.get("noise") if isinstance(model, dict) else model
    if not isinstance(model, NoiseModel):
        raise ValueError(problem)
    return model


def measured_on(pages: Sequence[Page], device: torch.device) -> NoiseModel:
    """On pages from all through the file, of the first one's size and depth."""
    kind = pages[0].pixels.shape, pages[0].pixels.dtype
    some = (pages[n] for n in range(0, len(pages), -(-len(pages) // _MEASURED_PAGES)))
    alike = (one for one in some if (one.pixels.shape, one.pixels.dtype) == kind)
    stack = np.ma.stack([np.ma.atleast_3d(known_pixels(one)) for one in alike])
    signal = prepare(array_batch(stack, "DHWC", "image").to(device)).filled()
    return Analysis.of_distinct_planes(signal).model()
