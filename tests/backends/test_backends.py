"""The back ends give the same answers, and fail safely."""

from functools import partial
from unittest import mock

import pytest
import torch
from helpers import BACKENDS, db, noisy, photo, randn, scattered
from torch.testing import assert_close

import torchgsr
from benchmarks.harness.counting import Counts
from torchgsr import _backends
from torchgsr._backends import chunks, protocol, self_test, svd
from torchgsr.ops._grid import Grid, Search
from torchgsr.ops._groups import Groups, patch_offsets
from torchgsr.ops._rules import AdaptiveRule, UniformRule


def search_in(planes, patch, count, radius, stride, shift=(0, 0, 0)):
    return Search.over(Grid.covering(planes.shape[1:], patch, count, radius, stride, shift), planes)


def naive_groups(planes, search):
    _, _, _, _, width = planes.shape
    grid, offsets = search.grid, torch.tensor(patch_offsets(planes.shape, search.grid.patch))
    inside = (
        torch.arange(grid.rows.window)[:, None] * width + torch.arange(grid.cols.window)
    ).flatten()
    for reference, windows in zip(search.references, search.windows, strict=True):
        candidates = (windows[:, None] + inside).flatten()
        patches = planes.flatten()[candidates[:, None] + offsets]
        distances = (patches - planes.flatten()[reference + offsets]).square().sum(1)
        nearest = distances.where(candidates != reference, -1).argsort(stable=True)
        yield candidates[nearest[: grid.group_size]].sort().values


@pytest.mark.parametrize("backend", ["svd", "eigh", "numba"])
@pytest.mark.parametrize("levels", [1, 3, 60])
@pytest.mark.parametrize(("shape", "depth"), [((2, 2, 1, 45, 52), 1), ((1, 2, 5, 19, 22), 2)])
def test_groups_equal_a_naive_search_even_with_ties(backend, levels, shape, depth):
    planes, match = (
        (randn(*shape) * levels).round().clamp(0, levels - 1),
        _backends.load(backend).match,
    )
    search = search_in(planes, (depth, 5, 4), 12, (1, 5, 9), (1, 3, 3), (0, 1, 2))
    found = match(planes, search)
    assert found[:, 0].equal(search.references)
    assert found.sort().values.equal(torch.stack(list(naive_groups(planes, search))))
    some = torch.arange(0, len(found), 7)
    assert match(planes, search.only(some)).equal(found[some])


@pytest.mark.parametrize("backend", ["eigh", "numba"])
@pytest.mark.parametrize("rule", [AdaptiveRule(0.75), UniformRule(0.5)])
@pytest.mark.parametrize(
    ("channels", "patch", "count"),
    [(1, (1, 7, 7), 60), (3, (1, 4, 4), 21), (1, (1, 10, 10), 33), (1, (2, 4, 4), 40)],
)
def test_one_pass_and_its_gradient_agree_with_svd(backend, rule, channels, patch, count):
    planes = 255 * noisy(photo(40, channels), 30 / 255).view(channels, 1, 2, 20, 40)
    groups = Groups(
        svd.match(planes, search_in(planes, patch, count, (1, 15, 15), (1, 4, 4))), patch, 1.0
    )
    inputs = planes.requires_grad_(), torch.linspace(20, 35, len(groups.corners)).requires_grad_()
    found, expected = (
        protocol.shrink(_backends.load(name), groups, rule, *inputs) for name in (backend, "svd")
    )
    weights = svd.coverage(groups, planes.detach())
    assert_close(_backends.load(backend).coverage(groups, planes.detach()), weights)
    assert ((found - expected) / weights).abs().max() < 0.01  # Of a grey level.
    gradients = (
        torch.autograd.grad(sums, inputs, randn(*planes.shape)) for sums in (found, expected)
    )
    for ours, exact in zip(*gradients, strict=True):
        assert (ours - exact).norm() < 2e-3 * exact.norm()


@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_eigh_skips_flat_groups_without_changing_results_or_gradients(scale, monkeypatch):
    planes, backend = noisy(photo(40), 0.05)[None, None], _backends.load("eigh")
    search = search_in(planes, (1, 5, 5), 30, (0, 10, 10), (1, 4, 4))
    groups, rule = Groups(backend.match(planes, search), (1, 5, 5)), AdaptiveRule(0.75)
    solved, eigh, count = [], torch.linalg.eigh, len(search.references)
    monkeypatch.setattr(torch.linalg, "eigh", lambda gram: solved.append(len(gram)) or eigh(gram))

    def run(rule):
        solved.clear()
        inputs = [x.mul(scale).requires_grad_() for x in (planes, torch.full([count], 0.15))]
        sums = protocol.shrink(backend, groups, rule, *inputs) / scale
        return sum(solved), [sums, *torch.autograd.grad(sums, inputs, scale * randn(*planes.shape))]

    (some, found), (every, expected) = run(rule), run(lambda *args: rule(*args))
    assert 0 < some < every == count
    assert_close(found, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    ("preset", "sigma"),
    [("fast", 0.005), ("fast", 0.1), ("balanced", 0.35), ("paper", 0.1), ("paper-nnm", 0.1)],
)
def test_whole_runs_agree(preset, sigma):
    clean = photo({"fast": 112, "balanced": 80}.get(preset, 48))
    backends = [name for name in BACKENDS if (name, preset) != ("matmul", "paper-nnm")]
    y = noisy(clean, sigma)
    scores = {b: db(torchgsr.denoise(y, sigma, preset=preset, backend=b), clean) for b in backends}
    # matmul's polynomial changes a few later matches, and each counts for much in a small crop.
    assert abs(scores.pop("matmul", scores["svd"]) - scores["svd"]) < 0.05
    assert max(scores.values()) - min(scores.values()) < 0.01


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_image_is_the_same_to_the_bit_in_any_batch(backend):
    batch = torch.stack(
        [noisy(photo(30, 3), sigma, seed) for seed, sigma in enumerate([0.03, 0.2, 0.03])]
    )
    batch[2] = batch[2, :1]
    settings, mask = torchgsr.Settings("fast", passes=2), scattered(batch)
    options = {"preset": settings, "backend": backend}
    for call in (
        lambda x: torchgsr.denoise(x, 0.1, **options),
        lambda x: torchgsr.denoise(x, **options),
        lambda x: torchgsr.inpaint(x, mask, **options),
    ):
        assert call(batch).equal(torch.stack([call(image) for image in batch]))


def test_a_batch_takes_as_many_operations_as_one_image_and_two_waits():
    found = []
    for size in 1, 16:
        batch = torch.stack([noisy(photo(24, 3), 0.1, seed) for seed in range(size)])
        with Counts.as_on_a_gpu(
            partial(torchgsr.denoise, batch, 0.1, preset="fast", backend="matmul")
        ) as counts:
            found.append(counts)
    assert found[1].launches <= 1.5 * found[0].launches
    assert found[0].waits == found[1].waits == 2


@pytest.mark.parametrize("backend", BACKENDS)
def test_blocks_leave_no_seams(backend, monkeypatch):
    image, settings = noisy(photo(90)), torchgsr.Settings("fast", search_radius=5, passes=1)
    whole = torchgsr.denoise(image.mul(32).round(), 3.2, preset=settings, backend=backend)
    monkeypatch.setattr(_backends.load(backend), "BLOCK", 49)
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
    assert torchgsr.which_backend(image.double().numpy()) == "numba"
    assert torchgsr.which_backend(image.clone().requires_grad_()) == "numba"
    obstacles = {
        "float32": (image.double(), "fast", "eigh"),
        "CPU": (image.to("meta"), "fast", "matmul"),
        "custom rule": (image, torchgsr.Settings(rule=lambda s, *_: s), "eigh"),
    }
    for reason, (pixels, preset, chosen) in obstacles.items():
        assert torchgsr.which_backend(pixels, preset=preset) == chosen
        with pytest.raises(ValueError, match=f"{reason}.*backend='eigh'"):
            torchgsr.denoise(pixels, 0.1, preset=preset, backend="numba")
    assert torchgsr.which_backend(image.to("meta"), preset="paper-nnm") == "eigh"
    with pytest.raises(ValueError, match="cannot run NNM"):
        torchgsr.denoise(image, 0.1, preset="paper-nnm", backend="matmul")


@pytest.mark.parametrize("name", ["matmul", "eigh"])
def test_the_self_test_passes_a_sound_back_end_and_fails_one_that_matches_wrongly(name):
    backend, cpu = _backends.load(name), torch.device("cpu")
    self_test.check(cpu, backend)
    wrong = mock.Mock(wraps=backend, match=lambda *given: backend.match(*given).roll(1, 0))
    with pytest.raises(RuntimeError, match="differs"):
        self_test.check(cpu, wrong)
