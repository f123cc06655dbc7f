"""The three back ends give the same answers, and fail safely."""

import pytest
import torch
from helpers import BACKENDS, db, noisy, photo, randn
from torch.testing import assert_close

import torchgsr
from torchgsr import _backends
from torchgsr._backends import chunks
from torchgsr.ops._grid import Grid
from torchgsr.ops._patches import coverage
from torchgsr.ops._rules import AdaptiveRule, UniformRule


@pytest.mark.parametrize("backend", ["eigh", "numba"])
@pytest.mark.parametrize("levels", [1, 3, 60])
def test_same_groups_even_with_ties(backend, levels):
    image = (randn(2, 45, 52) * levels).round().clamp(0, levels - 1)
    grid = Grid.covering((45, 52), (5, 4), 12, 9, 3, shift=(1, 2))
    found, expected = (_backends.load(name).match(image, grid) for name in (backend, "svd"))
    assert found[:, 0].equal(expected[:, 0])
    assert found.sort().values.equal(expected.sort().values)


@pytest.mark.parametrize("backend", ["eigh", "numba"])
@pytest.mark.parametrize("rule", [AdaptiveRule(0.75), UniformRule(0.5)])
@pytest.mark.parametrize(("channels", "patch", "count"), [(1, 7, 60), (3, 4, 21), (1, 10, 33)])
def test_one_pass_agrees_to_a_hundredth_of_a_grey_level(backend, rule, channels, patch, count):
    image = 255 * noisy(photo(48, channels), 30 / 255)
    grid = Grid.covering((48, 48), (patch, patch), count, 15, 4)
    corners = _backends.load("svd").match(image, grid)
    sigma = torch.linspace(20, 35, len(corners))
    found, expected = (
        _backends.load(name).shrink(image, corners, grid.patch, sigma, rule, 1.0)
        for name in (backend, "svd")
    )
    assert ((found - expected) / coverage(corners, image, grid.patch, 1.0)).abs().max() < 0.01


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_eigh_skips_flat_groups_without_changing_results_or_gradients(scale, monkeypatch):
    image = noisy(photo(40), 0.05)
    grid = Grid.covering((40, 40), (5, 5), 30, 10, 4)
    corners, rule = _backends.eigh.match(image, grid), AdaptiveRule(0.75)
    solved, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: solved.append(len(gram)) or eigh(gram))

    def run(rule):
        solved.clear()
        inputs = [x.mul(scale).requires_grad_() for x in (image, torch.full([len(corners)], 0.15))]
        sums = _backends.eigh.shrink(inputs[0], corners, grid.patch, inputs[1], rule, 0.0) / scale
        return sum(solved), [sums, *torch.autograd.grad(sums, inputs, scale * randn(1, 40, 40))]

    (some, found), (every, expected) = run(rule), run(lambda *args: rule(*args))
    assert 0 < some < every == len(corners)
    assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("preset", ["fast", "paper", "paper-nnm"])
def test_whole_runs_agree(preset):
    clean = photo(56)
    scores = [
        db(torchgsr.denoise(noisy(clean), 0.1, preset=preset, backend=b), clean) for b in BACKENDS
    ]
    assert max(scores) - min(scores) < 0.02


@pytest.mark.parametrize("backend", BACKENDS)
def test_blocks_leave_no_seams(backend, monkeypatch):
    image, settings = noisy(photo(90)), torchgsr.Settings("fast", search_radius=5, passes=1)
    whole = torchgsr.denoise(image.mul(32).round(), 3.2, preset=settings, backend=backend)
    monkeypatch.setattr(_backends.load(backend), "BLOCK", 7)
    split = torchgsr.denoise(image.mul(32).round(), 3.2, preset=settings, backend=backend)
    assert db(split / 32, whole / 32) > 65


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("preset", ["fast", torchgsr.Settings("paper", passes=2)])
def test_degenerate_images_come_back_right(backend, preset):
    tiles = (randn(1, 4, 4) > 0).float().repeat(1, 10, 10)
    for image in (torch.zeros(1, 24, 24), torch.full((3, 24, 24), 0.3), tiles):
        assert_close(
            torchgsr.denoise(image, 0.01, preset=preset, backend=backend), image, atol=2e-3, rtol=0
        )
    clipped = (3 * photo(40) - 1).clamp(0, 1)
    result = torchgsr.denoise(
        noisy(3 * photo(40) - 1).clamp(0, 1), 0.1, preset=preset, backend=backend
    )
    assert db(result, clipped) > 23


@pytest.mark.parametrize("failure", ["nan", "error"])
def test_a_failed_eigh_is_retried_more_safely(failure, monkeypatch):
    image, eigh = noisy(photo(24)), torch.linalg.eigh
    expected = torchgsr.denoise(image, 0.1, preset="fast", backend="eigh")

    def unreliable(matrices):
        values, vectors = eigh(matrices)
        if matrices.dtype == torch.float32 and failure == "error":
            raise torch.linalg.LinAlgError("failed to converge")
        return values, vectors * (torch.nan if matrices.dtype == torch.float32 else 1)

    monkeypatch.setattr(torch.linalg, "eigh", unreliable)
    assert db(torchgsr.denoise(image, 0.1, preset="fast", backend="eigh"), expected) > 70


def test_device_chunks_obey_the_batch_limit_and_shrink_when_memory_runs_out():
    device = torch.empty(0, device="meta")
    assert max(chunks.map_chunks(len, 100_000, 1, device)) == chunks.MOST_ITEMS
    assert max(chunks.map_chunks(len, 100, chunks.DEVICE_BUDGET // 7, device)) == 7

    def small_memory(chunk):
        if len(chunk) > 10:
            raise torch.OutOfMemoryError
        return list(chunk)

    assert [i for part in chunks.map_chunks(small_memory, 95, 1, device) for i in part] == list(
        range(95)
    )


def test_choice_of_back_end():
    image = torch.zeros(8, 8)
    assert torchgsr.which_backend(image) == torchgsr.which_backend(image.byte()) == "numba"
    assert torchgsr.which_backend(image, backend="svd") == "svd"
    obstacles = {
        "float32": (image.double(), 0.1, "fast"),
        "gradient": (image, torch.tensor(0.1, requires_grad=True), "fast"),
        "CPU": (image.to("meta"), 0.1, "fast"),
        "custom rule": (image, 0.1, torchgsr.Settings(rule=lambda s, *_: s)),
    }
    for reason, (pixels, sigma, preset) in obstacles.items():
        assert torchgsr.which_backend(pixels, sigma, preset=preset) == "eigh"
        with pytest.raises(ValueError, match=f"{reason}.*backend='eigh'"):
            torchgsr.denoise(pixels, sigma, preset=preset, backend="numba")
