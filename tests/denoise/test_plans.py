"""What is decided for each image, and what the observer is told."""

from dataclasses import replace

import pytest
import torch
from helpers import correlated, counts, noisy, photo, scattered, scene

import torchgsr
from torchgsr import NoiseModel, Settings, _backends
from torchgsr._core import context as contexts
from torchgsr._core.context import Context
from torchgsr._denoise.plan import plan_denoising
from torchgsr._inputs.images import as_batch
from torchgsr._measure.analysis import Analysis
from torchgsr._measure.preparing import prepare
from torchgsr._noise import fitted

COLOUR = scene("coffee", 96)


def plans(images, sigma=None):
    context = Context(Settings(), _backends.load("eigh"), torch.float32)
    return [
        task.plan for task in plan_denoising(Analysis.of(prepare(as_batch(images), sigma)), context)
    ]


def test_each_image_gets_its_own_printable_plan():
    grey = noisy(COLOUR[:1]).expand(3, -1, -1)
    batch = torch.stack([noisy(COLOUR), grey, COLOUR, noisy(COLOUR, seed=1)])
    first, second, third, fourth = plans(batch, [0.1, 0.1, 0, 0.1])
    assert first == fourth
    assert str(first) == "normalise → to_components → Algorithm 1 (tier 1)"
    assert str(second).startswith("merge_grey → normalise → Algorithm 1")
    assert str(third) == "no filtering"


def test_camera_noise_is_whitened_and_filtered_at_three_scales():
    (plan,) = plans(COLOUR + correlated(COLOUR.shape, 0.05, 1.0))
    assert "whiten → normalise" in str(plan)
    assert len(plan.schedule.schedules) == 3


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_alpha_is_decided_for_each_image(sigma):
    colour = noisy(photo(48, 3))
    opaque, other = (torch.cat([colour, last]) for last in (torch.ones(1, 48, 48), noisy(photo())))
    together = torchgsr.denoise(torch.stack([opaque, other]), sigma, preset="fast")
    assert together[0, 3].equal(opaque[3])
    for image, result in zip((opaque, other), together, strict=True):
        assert torchgsr.denoise(image, sigma, preset="fast").equal(result)


def test_a_saved_model_means_the_same_after_retuning(monkeypatch):
    y = COLOUR + correlated(COLOUR.shape, 0.05, 1.0)
    model = torchgsr.estimate_noise(y)
    expected = torchgsr.denoise(y, model, preset="fast")
    for name, value in vars(fitted).copy().items():
        if isinstance(value, float):
            monkeypatch.setattr(fitted, name, 2 * value)
    assert torchgsr.denoise(y, model, preset="fast").equal(expected)
    assert not torchgsr.denoise(y, replace(model, leeway=[0.1] * 3), preset="fast").equal(expected)


Y = noisy(COLOUR)
WORK = {
    "a mixed batch": lambda **k: torchgsr.denoise(Y.expand(3, -1, -1, -1), [0.03, 0, 0.3], **k),
    "scales": lambda **k: torchgsr.denoise(counts(9 * COLOUR), NoiseModel.poisson_gaussian(1), **k),
    "segments": lambda **k: torchgsr.denoise_video(torch.cat([Y, Y[:1].flip(1)]), 0.1, **k),
    "inpainting": lambda **k: torchgsr.inpaint(Y[0], scattered(Y), sigma=0.1, **k),
    "restoration": lambda **k: torchgsr.restore(Y[0], torchgsr.operators.Blur([[1.0]]), 0.1, **k),
}


@pytest.mark.parametrize("name", WORK)
def test_progress_rises_in_small_steps_to_one_and_the_last_estimate_is_the_result(
    name, monkeypatch
):
    shares, estimates, observer = [], [], contexts.Observer
    monkeypatch.setattr(
        contexts, "Observer", lambda *given: observer(*[shares.append] * len(given))
    )
    result = WORK[name](preset="fast", callback=estimates.append)
    assert sum(shares) == pytest.approx(1)
    assert -1e-9 < min(shares) <= max(shares) <= 0.5
    assert estimates[-1].equal(result)
    assert not estimates[0].equal(result)
