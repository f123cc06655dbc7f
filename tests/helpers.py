"""Images and markers that several test files share."""

import io
import logging
import os
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage

# What runs on CPU tensors. `triton` does so only in its interpreter: see backends/test_triton.py.
BACKENDS = ["svd", "eigh", "matmul", "numba"]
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


def correlated(shape, sigma, width, seed=0):
    noise = ndimage.gaussian_filter(randn(*shape, seed=seed).numpy(), width, axes=(-2, -1))
    return torch.from_numpy(sigma * noise / noise.std())


def counts(means, seed=0):
    return torch.poisson(means, torch.Generator().manual_seed(seed))


def as_jpeg(image, quality):
    file = io.BytesIO()
    pixels = (255 * image).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return torch.tensor(np.asarray(Image.open(file))).permute(2, 0, 1) / 255


def scene(name="coffee", side=160, channels=3):
    """The middle of one of scikit-image's photographs."""
    image = torch.tensor(np.atleast_3d(getattr(skimage.data, name)())).permute(2, 0, 1) / 255
    top, left = ((length - side) // 2 for length in image.shape[1:])
    image = image[:, top : top + side, left : left + side]
    return image.contiguous() if channels == len(image) else image.mean(0, keepdim=True)


def db(image, reference):
    return float(-10 * (image.detach().cpu() - reference).square().mean().log10())


def run_python(*arguments, check=True, **variables):
    command, environment = [sys.executable, *map(str, arguments)], os.environ | variables
    result = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=240)
    assert not check or result.returncode == 0, result.stderr
    return result


def blobs(*shape):
    """Soft shapes from 0 to 1."""
    field = ndimage.gaussian_filter(randn(*shape).numpy(), 2.5)
    return torch.tensor(field / field.std()).mul(3).sigmoid()


def hard_to_tell():
    """Grey blotches of level 0.1 on a small crop, which might as well be its own texture."""
    crop = scene("coffee", 96, 1)
    return crop + correlated(crop.shape, 0.1, 1.2, seed=2)


@contextmanager
def logged(name):
    """The messages of `torchgsr.<name>`."""
    log, handler = logging.getLogger(f"torchgsr.{name}"), logging.Handler()
    messages = []
    handler.emit = lambda record: messages.append(record.getMessage())
    log.addHandler(handler)
    log.setLevel(logging.DEBUG)
    try:
        yield messages
    finally:
        log.removeHandler(handler)
        log.setLevel(logging.NOTSET)
