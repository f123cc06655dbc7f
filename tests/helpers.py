"""Images and markers that several test files share."""

import os
import subprocess
import sys

import pytest
import skimage.data
import torch

BACKENDS = ["svd", "eigh", "numba"]
DEVICES = [
    "cpu",
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no cuda")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.mps.is_available(), reason="no mps")),
]


def photo(side=48, channels=1):
    """A part of a face, (C, side, side) from 0 to 1."""
    image = torch.tensor(skimage.data.astronaut()[80 : 80 + side, 180 : 180 + side]) / 255
    image = image.permute(2, 0, 1).contiguous()
    return image.mean(0, keepdim=True) if channels == 1 else image[:channels]


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def noisy(image, sigma=0.1, seed=0):
    return image + sigma * randn(*image.shape, seed=seed, dtype=image.dtype)


def scattered(image, missing=0.5):
    return torch.rand(image.shape[-2:], generator=torch.Generator().manual_seed(1)) >= missing


def db(image, reference):
    return float(-10 * (image.detach().cpu() - reference).square().mean().log10())


def run_python(*arguments, check=True, **variables):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=240)
    assert not check or result.returncode == 0, result.stderr
    return result
