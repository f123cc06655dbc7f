"""`--save-noise` and `--noise`: a `NoiseModel` in a file that `torch.load` opens too."""

from pathlib import Path

import numpy as np
import torch

from .._files.page import Page
from .._files.writing import atomically
from .._inputs.warning import warn
from .._noise.model import NoiseModel

_SUFFIXES = ".pt", ".pth"
_OTHER_UNITS = 30  # Between the brightest pixels of two files. 8 bits and 16 are 257 apart.


def check_noise_target(path: Path, source: Path, overwrite: bool) -> None:
    if source.is_dir():
        raise ValueError("--save-noise takes one file; its model then serves a folder, by --noise")
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"cannot write {path}: the name of a noise model must end in .pt")
    if path.exists() and path.samefile(source):
        raise ValueError(f"{path} is an input, which is never overwritten")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists; pass --overwrite to replace it")


def write_noise(path: Path, model: NoiseModel) -> None:
    with atomically(path) as file:
        torch.save(model, file)


def read_noise(path: Path) -> NoiseModel:
    problem = f"{path} holds no noise model; write one with torchgsr estimate --save-noise"
    with path.open("rb") as file:
        try:
            model = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # A damaged pickle can raise nearly anything.
            raise ValueError(problem) from error
    if not isinstance(model, NoiseModel):
        raise ValueError(problem)
    return model


def warn_of_other_units(model: object, page: Page) -> None:
    """A measured model knows the greatest value of the picture that it came from."""
    if not (isinstance(model, NoiseModel) and (theirs := model.limits.max()) > 0):
        return
    own = float(np.max(page.pixels, where=np.isfinite(page.pixels), initial=0))
    if own and not 1 / _OTHER_UNITS < own / theirs < _OTHER_UNITS:
        warn(
            f"its values go up to {own:g}, but the noise model is of values up to {theirs:g}; "
            "measure the model on a file of the same depth"
        )
