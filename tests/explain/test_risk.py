"""`report.risk` against the true error, and where it has to be `None`."""

import math

import numpy as np
import pytest
import torch
from helpers import correlated, counts, noisy, randn, scene

import torchgsr
from torchgsr import NoiseModel, Settings, denoise, denoise_video, explain
from torchgsr._explain import risk

X, COLOUR = scene("camera", 192, 1), scene("astronaut", 112)
MAP = torch.linspace(0.02, 0.12, 192).expand(192, 192)
WAVE = X[0] * torch.exp(1j * torch.linspace(0, 3, 192))
STILL = X[:, 60:140, 60:140].repeat(12, 1, 1)


@pytest.fixture(autouse=True)
def few_probes(monkeypatch):
    """For speed. The estimate only gets noisier."""
    monkeypatch.setattr(risk, "_MOST_PROBES", 3)


def gap(report, truth):
    error = (torch.as_tensor(report.result) - truth).abs().square().mean()
    return abs(10 * math.log10(report.risk / error))


def smooth_noise():
    """And its model."""
    gain = np.exp(-np.add.outer(*[np.fft.fftfreq(192) ** 2] * 2) * 12)
    noise = np.fft.ifft2(np.fft.fft2(0.15 * randn(192, 192)) * gain).real
    return X + torch.tensor(noise).float(), NoiseModel.from_spectrum((0.15 * 192 * gain) ** 2)


CASES = {
    "white": (X, noisy(X, 0.06), 0.06),
    "colour": (COLOUR, noisy(COLOUR, 0.06), 0.06),
    "a map": (X, X + MAP * randn(192, 192), MAP),
    "grey as RGB": (X, noisy(X, 0.06).expand(3, -1, -1), 0.06),
    "photons": (40 * X, counts(40 * X), NoiseModel.poisson_gaussian(1)),
    "read noise": (
        80 * X + 9,
        noisy(2 * counts(40 * X) + 9, 2),
        NoiseModel.poisson_gaussian(2, 2, 9),
    ),
    "a spectrum": (X, *smooth_noise()),
    "complex": (WAVE, WAVE + 0.06 * torch.complex(*randn(2, 192, 192)), 0.06),
    "integers": (1000 * X + 500, noisy(1000 * X + 500, 60).round().short(), 60),
}


@pytest.mark.parametrize("name", CASES)
def test_it_is_near_the_true_error(name):
    truth, y, sigma = CASES[name]
    assert gap(explain(denoise, y, sigma, preset="fast"), truth) < 0.6


def test_with_no_filter_it_is_the_noises_variance():
    report = explain(denoise, noisy(X), 0.1, preset=Settings("fast", strength=0))
    assert report.risk == pytest.approx(0.01, rel=0.01)


def test_it_ranks_strengths_as_the_truth_does():
    y = noisy(X)
    reports = [explain(denoise, y, 0.1, preset=Settings("fast", k)) for k in (0.6, 1, 2)]
    errors = [float((one.result - X).square().mean()) for one in reports]
    assert np.argsort([one.risk for one in reports]).tolist() == np.argsort(errors).tolist()


def test_it_survives_changes_in_place_and_draws_no_random_number():
    y = noisy(X[:, :64, :64])
    first, second = (explain(denoise, y, 0.1, preset="fast") for _ in range(2))
    expected, state = first.risk, torch.get_rng_state()
    y.zero_(), second.result.zero_()
    assert second.risk == expected and torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    "frames", [counts(30 * STILL) / 30, STILL + correlated(STILL.shape, 0.07, 0.6)]
)
def test_a_fixed_camera_needs_no_sigma(frames):
    assert gap(explain(denoise_video, frames, preset="fast"), STILL) < 1


def test_something_may_pass_a_fixed_camera():
    clip = X[:, 40:136, 60:156].repeat(10, 1, 1)
    for number, frame in enumerate(clip):
        frame[20:32, 4 * number : 4 * number + 12] = 0.9
    assert gap(explain(denoise_video, noisy(clip, 0.03), preset="fast"), clip) < 1


SMALL = noisy(X[:, :64, :64])
PAN = noisy(torch.cat([X[:, 60:108, 40 + 3 * n : 88 + 3 * n] for n in range(8)]))
LINGERING = STILL[:8, :48, :48] + 0.07 * (randn(9, 48, 48)[1:] + randn(9, 48, 48)[:-1])
UNKNOWN = {
    "was measured": (denoise, SMALL),
    "not exact": (denoise, SMALL, torchgsr.estimate_noise(SMALL)),
    "clipped": (denoise, noisy(COLOUR, 0.2).clamp(0, 1), 0.2),
    "less noise": (denoise, SMALL, 0.2),
    "fixed camera": (denoise_video, PAN),
    "more than fresh noise": (denoise_video, LINGERING),
    "denoising function": (torchgsr.inpaint, SMALL, SMALL > 0),
}


@pytest.mark.parametrize("reason", UNKNOWN)
@pytest.mark.filterwarnings("ignore")
def test_elsewhere_it_is_none_and_the_report_says_why(reason):
    report = explain(*UNKNOWN[reason], preset="fast")
    assert report.risk is None and reason in str(report)
