"""Fewer groups where the picture is flat, chroma at half size, and the blend of two tiers."""

from dataclasses import replace
from itertools import pairwise, product

import pytest
import torch
from helpers import BACKENDS, correlated, counts, db, noisy, photo, randn, scene
from torch.testing import assert_close

from torchgsr import NoiseModel, Settings, _backends, denoise, estimate_noise, explain
from torchgsr._backends import parts
from torchgsr._core import group_filter
from torchgsr._core.effort import thinned
from torchgsr._core.group_filter import GroupFilter, NoiseLeft
from torchgsr._denoise.checks import ChromaIsSmooth
from torchgsr._presets import tuned
from torchgsr._presets.blending import blended
from torchgsr._presets.passes import Pass
from torchgsr.ops._grid import Grid, Search
from torchgsr.ops._local import blur
from torchgsr.ops._rules import AdaptiveRule

STEP = Pass(4, 16, 5, 3, AdaptiveRule(1.0), flatness=0.5, moves_grid=True, follows_shape=True)
NOISE = NoiseLeft(torch.full((1, 1, 1, 1, 1), 0.01))
HALF_FLAT = noisy(torch.cat([photo(40, 3)[..., :22] * 3, torch.ones(3, 40, 22)], 2), 0.04)


def one_pass(backend, images, step=STEP, number=1):
    return GroupFilter(_backends.load(backend))(images[None, :, None], NOISE, step, number)


@pytest.mark.parametrize("seed", range(6))
def test_flat_cells_are_those_that_a_loop_finds(seed):
    patch, stride, shift = 3 + seed % 3, 2 + seed % 2, seed
    guide = randn(2, 2, 3, 23, 26, seed=seed) * torch.linspace(0.3, 1.5, 26)
    grid = Grid.covering(
        guide.shape[1:], (2, patch, patch), 16, (1, 4, 4), (1, stride, stride), (0, shift, 0)
    )
    search = thinned(Search.over(grid, guide), guide, torch.ones(1, 2, 1, 1, 1), 0.8)
    roughness = guide.diff(dim=3)[..., :-1].square() + guide.diff(dim=4)[..., :-1, :].square()
    idle, side = set(), patch + stride - 1
    tops, lefts = (
        range(-shift % (2 * stride), 23 - side, 2 * stride),
        range(0, 26 - side, 2 * stride),
    )
    for stack, plane, top, left in product(range(2), range(2), tops, lefts):
        if (
            roughness[:, stack, plane : plane + 2, top : top + side, left : left + side].mean()
            < 3.2
        ):
            leader = ((stack * 3 + plane) * 23 + top) * 26 + left
            own = [leader + stride, leader + 26 * stride, leader + 27 * stride]
            assert search.followers[search.references == leader].tolist() == [own]
            idle |= set(own)
    assert idle and idle == set((-search.references[search.references < 0]).tolist())
    assert search.followers.count_nonzero() == len(idle)


@pytest.mark.parametrize("backend", BACKENDS[:-1])
def test_idle_groups_count_for_nothing_on_any_back_end(backend, monkeypatch):
    """A GPU keeps them in its tensors, and the CPU drops them."""

    def result_and_gradient(backend):
        x = one_pass(backend, y := HALF_FLAT.clone().requires_grad_())
        return x.detach(), torch.autograd.grad(x.square().sum(), y)[0]

    dropped = result_and_gradient(backend)
    assert db(dropped[0], one_pass("numba", HALF_FLAT)) > 65
    assert db(dropped[0], one_pass("numba", HALF_FLAT, replace(STEP, flatness=0))) < 55
    monkeypatch.setattr(group_filter, "_without_idle", lambda groups: groups)
    assert all(db(*pair) > 90 for pair in zip(result_and_gradient(backend), dropped, strict=True))


def test_the_blocks_and_the_origin_of_a_tile_change_nothing(monkeypatch):
    whole = one_pass("numba", HALF_FLAT)
    tile = GroupFilter(_backends.load("numba"), origin=(0, 0, 5))
    part = tile(HALF_FLAT[None, :, None, :, 5:], NOISE, STEP, 1)
    assert_close(part[..., 20:], whole[..., 25:])
    monkeypatch.setattr(_backends.load("numba"), "BLOCK", 25)
    assert_close(one_pass("numba", HALF_FLAT), whole)


def test_a_flat_picture_gets_fewer_groups_and_no_seam(monkeypatch):
    backend, counts = _backends.load("numba"), []
    shrink = backend.shrink
    monkeypatch.setattr(
        backend, "shrink", lambda *given: (counts.append(len(given[3])), shrink(*given))[1]
    )
    columns = torch.arange(160.0)
    clean = (torch.sin(columns / 1.5) * (columns - 60).relu() / 100).expand(96, 160)
    error = denoise(noisy(clean), 0.1) - clean
    mixed, counts[:] = sum(counts), []
    monkeypatch.setattr(group_filter, "thinned", lambda search, *_: search)
    everywhere = denoise(noisy(clean), 0.1) - clean
    assert mixed < 0.85 * sum(counts)
    powers = [one.square().unflatten(1, (-1, 16)).mean((0, 2)) for one in (error, everywhere)]
    assert (powers[0] < 1.15 * powers[1] + 0.003 * 0.1**2).all()


def test_a_pixel_in_a_flat_area_lies_in_its_group():
    y = noisy(torch.linspace(0, 1, 64).expand(64, 64))
    report = explain(denoise, y, 0.1)
    for row, column in product(range(30, 36, 2), repeat=2):
        group = report.group_at(row, column)
        offsets = torch.tensor([row, column]) - group.corners
        assert ((offsets >= 0) & (offsets < group.patches.shape[-1])).all(1).any()


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_between_two_tiers_at_most_one_pass_runs_twice(preset):
    for image in "grey", "colour":
        tiers = [tuned.denoising(Settings(preset), tier, image, preset) for tier in range(4)]
        for (lower, upper), share in product(pairwise(tiers), (0.1, 0.5, 0.7)):
            passes = blended(lower, upper, share)
            assert len(passes) == max(len(lower), len(upper))
            assert sum(step.fade is not None for step in passes) <= 1
            level = (1 - share) * lower[0].level + share * upper[0].level
            assert passes[0].level == pytest.approx(level)


def test_chroma_from_half_size_keeps_a_sharp_coloured_edge(monkeypatch):
    monkeypatch.setattr(ChromaIsSmooth, "limit", 1.0)
    clean = scene("coffee", 96) / 2 + 0.2
    clean[0, :, 49:] += 0.2  # Luma does not show it.
    clean[2, :, 49:] -= 0.2
    noise = correlated(clean.shape, 0.03, 0.8)
    report = explain(denoise, clean + noise, estimate_noise(0.5 + noise + clean / 20))
    assert "on luma" in report.plan.steps
    edge = (..., slice(46, 52))
    assert db(report.result[edge], clean[edge]) > db(noise[edge], 0)
    assert db(report.result, clean) > db(noise, 0) + 3


def test_chroma_gets_its_own_passes_if_the_model_understates_its_noise():
    clean, noise = scene("coffee", 64), correlated((3, 64, 64), 0.04, 0.6)
    model = estimate_noise(0.5 + clean / 20 + correlated(clean.shape, 0.03, 0.8, seed=1))
    batch = torch.stack([clean + noise, clean / 20 + correlated(clean.shape, 0.01, 0.8)])
    report = explain(denoise, batch, model)
    verdicts = [one for one in report.checks if "chroma" in one.check]
    assert [one.passed_at_once for one in verdicts] == [False, True]
    assert report.result[1].equal(denoise(batch[1], model))
    assert report.plan.decisions["filters_chroma"]
    again = explain(denoise, batch[0], model, preset=report.plan)
    assert again.result.equal(report.result[0]) and "on luma" not in again.plan.steps


@pytest.mark.parametrize("size", [(150, 131), (97, 200)])
def test_work_in_parts_is_that_on_the_whole(size, monkeypatch):
    monkeypatch.setattr(parts, "_STRIP", 2**12)
    images, gains = randn(2, 3, 1, *size), randn(2, 3, 1, 1, 1)
    assert parts.in_parts(torch.mul, images, gains).equal(images * gains)
    assert_close(
        parts.in_parts(lambda x: blur(x[:, :1], 2), images, halo=2), blur(images[:, :1], 2)
    )


def test_a_large_picture_is_denoised_in_parts_as_it_is_whole(monkeypatch):
    clean = scene("coffee", 144)
    y = clean + correlated(clean.shape, 0.04, 0.8)
    model = estimate_noise(y)
    whole = denoise(y, model)
    monkeypatch.setattr(parts, "_SIDE", 4)
    assert 50 < db(denoise(y, model), whole) < 140


def test_a_scene_of_about_one_photon_is_not_taken_for_flat():
    rates = 1.5 * scene("camera", 128, 1)
    y, detector = counts(rates), NoiseModel.poisson_gaussian(1)
    default, best = (db(denoise(y, detector, preset=one), rates) for one in ("balanced", "best"))
    assert default > best - 0.15
