import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import BACKENDS, noisy, photo, randn
from torch.testing import assert_close

from benchmarks.harness.fitting import damage, decibels, fit_pixels, total_variation
from torchgsr import GroupSparsityLoss, _backends
from torchgsr._backends import protocol
from torchgsr.ops._energy import balanced_weights
from torchgsr.ops._grid import Grid, Search
from torchgsr.ops._groups import Groups, gather
from torchgsr.proximal import GroupSparsePrior

LOSS = GroupSparsityLoss()
BATCH = torch.stack([noisy(photo(20, 3), sigma) for sigma in (0.01, 0.1)])


def value_and_gradient(loss, x):
    value = loss(x := x.clone().requires_grad_())
    return value.detach(), torch.autograd.grad(value.sum(), x)[0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_groups_energy_and_gradient_are_the_closed_forms(backend):
    planes = (30 * noisy(photo(24))[None, None]).requires_grad_()
    grid = Grid.covering(planes.shape[1:], (1, 5, 5), 30, (0, 6, 6), (1, 4, 4))
    groups = Groups(
        _backends.load("svd").match(planes.detach(), Search.over(grid, planes)), grid.patch
    )
    weights = balanced_weights(groups, planes.detach())
    found = protocol.energy(_backends.load(backend), groups, planes, weights)
    x, w = gather(planes, groups.indices(planes)).double(), weights.double()[:, None]
    x, t = x - (x * w).sum(2, keepdim=True) / w.sum(2, keepdim=True), w.sum(2, keepdim=True)
    expected = t.flatten() / 2 * torch.logdet(torch.eye(25) + (x * w) @ x.mT / t)
    assert_close(found, expected.float(), rtol=1e-3, atol=0)
    ours, exact = (torch.autograd.grad(one.sum(), planes)[0] for one in (found, expected))
    assert (ours - exact).norm() < 2e-3 * exact.norm()
    places = groups.indices(planes).flatten()
    covered, counted = (torch.bincount(places, one) for one in (w.expand_as(x).flatten(), None))
    assert covered.mean() == pytest.approx(1, abs=0.1)
    assert covered.std() < 0.7 * counted.double().std() / counted.double().mean()


@pytest.mark.parametrize("shape", [(2, 3, 12, 12), (1, 1, 6, 8, 8)])
def test_the_gradient_equals_finite_differences(shape):
    x, v = (0.1 * randn(*shape, seed=seed, dtype=torch.float64) for seed in (0, 1))
    slope = (LOSS(x + 1e-7 * v) - LOSS(x - 1e-7 * v)) / 2e-7
    assert float((value_and_gradient(LOSS, x)[1] * v).sum()) == pytest.approx(
        float(slope), rel=1e-5
    )


def test_reductions_and_batches():
    each = GroupSparsityLoss(reduction="none")(BATCH)
    assert each[0] < each[1]
    assert_close(each, torch.stack([LOSS(image) for image in BATCH]))
    assert_close(GroupSparsityLoss(reduction="sum")(BATCH), each.sum())
    assert_close(GroupSparsityLoss(2.55)(255 * BATCH + 9), each.mean(), rtol=1e-3, atol=0)
    assert pickle.loads(pickle.dumps(copy.deepcopy(LOSS)))(BATCH).equal(LOSS(BATCH))


@pytest.mark.parametrize("shape", [(1, 1, 16, 16), (2, 70, 8, 3), (1, 1), (1, 2, 3, 5, 5)])
def test_flat_images_cost_nothing_and_any_shape_is_finite(shape):
    value, gradient = value_and_gradient(LOSS, torch.full(shape, 0.4))
    assert abs(value) < 1e-5 and gradient.abs().max() < 1e-3
    assert all(one.isfinite().all() for one in value_and_gradient(LOSS, 1e3 * randn(*shape)))


def test_nan_gives_nan_and_bad_arguments_are_named():
    assert LOSS(BATCH.where(BATCH < 0.9, torch.nan)).isnan()
    for options, cause in ({"sigma": 0}, "positive"), ({"reduction": "max"}, "reduction"):
        with pytest.raises(ValueError, match=cause):
            GroupSparsityLoss(**options)


def test_autocast_compile_and_a_learnt_sigma():
    expected = value_and_gradient(LOSS, BATCH)
    assert_close(value_and_gradient(torch.autocast("cpu")(LOSS), BATCH), expected)
    compiled = torch.compile(LOSS, fullgraph=True, backend="aot_eager")
    assert_close(value_and_gradient(compiled, BATCH), expected, rtol=1e-3, atol=1e-6)
    learnt = GroupSparsityLoss(torch.nn.Parameter(torch.tensor(0.01)))
    learnt(BATCH).backward()
    slope = (GroupSparsityLoss(0.0101)(BATCH) - GroupSparsityLoss(0.0099)(BATCH)) / 0.0002
    assert_close(next(learnt.parameters()).grad, slope + 1 / 0.01, rtol=0, atol=0.5)


@pytest.mark.parametrize(
    ("task", "theirs", "ours"), [("noise", (5, 7, 10), 0.6), ("holes", (8, 20), 1)]
)
def test_it_beats_total_variation(task, theirs, ours):
    clean = photo(48)[None]
    damaged = damage(clean, task)
    peer = max(decibels(fit_pixels(damaged, total_variation, w, 120), clean) for w in theirs)
    assert decibels(fit_pixels(damaged, LOSS, ours, 120), clean) > peer + 0.5


def test_other_libraries_priors():
    import deepinv

    prior = deepinv.optim.Prior(g=GroupSparsityLoss(reduction="none"))
    assert prior(BATCH, 0.1).shape == (2,)
    assert_close(prior.grad(BATCH.clone(), 0.1), 2 * value_and_gradient(LOSS, BATCH)[1])
    clean, rough = (GroupSparsePrior((20, 20))(np.ravel(image[0])) for image in BATCH)
    assert 0 < clean < rough


def test_clips():
    clips, loss = noisy(photo(16, 3).repeat(2, 5, 1, 1, 1)), GroupSparsityLoss(reduction="none")
    of_clips = GroupSparsityLoss(reduction="none", content="video")
    assert of_clips(clips).equal(loss(clips.transpose(1, 2)))
    torch.testing.assert_close(of_clips(clips[1]), of_clips(clips)[1])
    with pytest.warns(UserWarning, match='content="video"'):
        loss(clips)


@pytest.mark.parametrize("rate", [0.01, 0.0005])
def test_a_learnt_sigma_cannot_turn_the_prior_off(rate):
    x, prior = photo(24), GroupSparsityLoss(torch.nn.Parameter(torch.tensor(0.01)))
    torch.testing.assert_close(prior(x), GroupSparsityLoss()(x))
    optimiser = torch.optim.Adam(prior.parameters(), rate)
    for _ in range(150):
        optimiser.zero_grad()
        prior(x).backward()
        optimiser.step()
    assert 0.005 < prior.sigma.abs() < 0.02


def test_a_learnt_sigma_gives_the_same_loss_when_frozen_or_loaded():
    first, other, old = (
        GroupSparsityLoss(torch.nn.Parameter(torch.tensor(s))) for s in (0.01, 1.0, 1.0)
    )
    with torch.no_grad():
        first.sigma *= 2
    other.load_state_dict(first.state_dict())
    assert other.requires_grad_(False)(BATCH).equal(first(BATCH))
    old.load_state_dict({"sigma": torch.tensor(0.02)})
    assert_close(old(BATCH), GroupSparsityLoss(0.02)(BATCH))
