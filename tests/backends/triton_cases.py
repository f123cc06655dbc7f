"""The real kernels in Triton's interpreter. `test_triton.py` runs this with TRITON_INTERPRET=1."""

import numpy as np
import pytest
import torch
from helpers import db, noisy, photo, randn, scattered
from triton.runtime import interpreter

import torchgsr
from torchgsr import _backends
from torchgsr._backends.triton import launches
from torchgsr.ops._derivatives import Step
from torchgsr.ops._grid import Grid, Search
from torchgsr.ops._groups import Groups
from torchgsr.ops._rules import AdaptiveRule

TRITON, NUMBA, SVD, MATMUL = map(_backends.load, ("triton", "numba", "svd", "matmul"))
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning:torchgsr")  # As when a kernel fails.
ONE_PASS = torchgsr.Settings("fast", passes=1)
SMALL_PASS = torchgsr.Settings("fast", passes=1, patch_size=4, group_size=12, stride=4)


@pytest.fixture(autouse=True)
def in_bounds(monkeypatch):
    """Every address that a kernel uses must lie in one of its own tensors."""
    spans, run, builder = [], launches.Launch.run, interpreter.InterpreterBuilder

    def note(launch):
        tensors = (one for one in launch.arguments if isinstance(one, torch.Tensor))
        spans[:] = [(one.data_ptr(), one.data_ptr() + one.nbytes) for one in tensors]
        run(launch)

    def watch(name, pointer_at, mask_at):
        real = getattr(builder, name)

        def checked(self, *args):
            addresses = args[pointer_at].data[
                np.broadcast_to(args[mask_at].data, args[pointer_at].data.shape)
            ]
            assert not addresses.size or any(
                low <= addresses.min() and addresses.max() < high for low, high in spans
            )
            return real(self, *args)

        monkeypatch.setattr(builder, name, checked)

    monkeypatch.setattr(launches.Launch, "run", note)
    watch("create_masked_load", 0, 1)
    watch("create_masked_store", 0, 2)
    watch("create_atomic_rmw", 1, 3)


@pytest.fixture(autouse=True)
def patched_once_a_launch(monkeypatch):
    """The interpreter patches the language again for every inner call, which is half its time."""
    patch, run, scopes = interpreter._patch_lang, launches.Launch.run, {}

    def patch_once(function):
        if function.__module__ not in scopes:
            scopes[function.__module__] = patch(function)
        return scopes[function.__module__]

    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(launches.Launch, "run", lambda launch: (scopes.clear(), run(launch))[1])


def some_of(planes, patch, count, radius, every):
    search = Search.over(Grid.covering(planes.shape[1:], patch, count, radius, (1, 3, 3)), planes)
    return search.only(torch.arange(len(search.references)).flip(0)[::every].flip(0))


@pytest.mark.parametrize("levels", [1, 3, 60])
@pytest.mark.parametrize(("shape", "depth"), [((2, 2, 1, 21, 26), 1), ((1, 1, 4, 13, 15), 2)])
def test_the_same_groups_as_numba(levels, shape, depth):
    planes = (randn(*shape) * levels).round().clamp(0, levels - 1)
    search = some_of(planes, (depth, 5, 4), 20, (1, 5, 7), 11)
    assert TRITON.match(planes, search).equal(NUMBA.match(planes, search))


@pytest.mark.parametrize(
    ("channels", "patch", "count"),
    [(1, (1, 6, 6), 32), (1, (1, 5, 5), 40), (3, (1, 4, 4), 48), (1, (2, 3, 2), 7)],
)
def test_one_pass_agrees_with_svd(channels, patch, count):
    planes = noisy(photo(40, channels), 25 / 255).view(channels, 1, 2, 20, 40)
    groups = Groups(NUMBA.match(planes, some_of(planes, patch, count, (0, 9, 9), 53)), patch, 0.7)
    sigma, weights = torch.linspace(0.12, 0.2, len(groups.corners)), SVD.coverage(groups, planes)
    torch.testing.assert_close(TRITON.coverage(groups, planes), weights)
    found, exact, twin = (
        (one.shrink(groups, AdaptiveRule(0.7), planes, sigma) / weights)[:, weights > 0]
        for one in (TRITON, SVD, MATMUL)
    )
    assert db(found, exact) > 50
    assert db(found, twin) > 75


@pytest.mark.parametrize(
    "image",
    [
        torch.full((1, 7, 7), 0.3),
        noisy(4 * photo(11) - 2).clamp(0, 1),
        photo(2),
        photo(9, 3)[:, :5],
        photo(1),
    ],
    ids=["flat", "clipped", "tiny", "odd", "one pixel"],
)
@pytest.mark.parametrize("sigma", [1e-5, 0.1])
def test_awkward_images(image, sigma):
    found, twin = (
        torchgsr.denoise(image, sigma, preset=ONE_PASS, backend=b) for b in ("triton", "matmul")
    )
    assert db(found, twin) > 50


def test_idle_references_get_no_work_and_no_weight():
    planes, rule = noisy(photo(16))[None, None], AdaptiveRule(1.0)
    search = some_of(planes, (1, 4, 4), 16, (0, 4, 4), 8)
    search = search._replace(references=search.references * torch.tensor([1, -1, 1, -1]))
    corners = TRITON.match(planes, search)
    assert corners.equal(NUMBA.match(planes, search)) and (corners[1::2] < 0).all()
    given, busy = Groups(corners, (1, 4, 4), has_idle=True), Groups(corners[::2], (1, 4, 4))
    sigma, steps = torch.full((4,), 0.1), [Step(True, (True, False))]
    torch.testing.assert_close(TRITON.coverage(given, planes), SVD.coverage(busy, planes))
    assert (
        db(TRITON.shrink(given, rule, planes, sigma), MATMUL.shrink(busy, rule, planes, sigma[:2]))
        > 60
    )
    (found,) = TRITON.differentiate(given, rule, steps, planes, sigma, planes)
    assert db(found, MATMUL.differentiate(busy, rule, steps, planes, sigma[:2], planes)[0]) > 50


def test_batches_inpainting_restoration_and_gradients():
    x = torch.stack([noisy(photo(8)[:, :7], seed=seed) for seed in range(2)]).requires_grad_()
    blur = torchgsr.operators.Blur(torch.ones(2, 2) / 4, "circular")
    for call in (
        lambda b: torchgsr.denoise(x, [0.1, 0.08], preset=SMALL_PASS, backend=b),
        lambda b: torchgsr.inpaint(x, scattered(x), preset=SMALL_PASS, backend=b),
        lambda b: torchgsr.restore(x, blur, 0.1, preset=SMALL_PASS, backend=b),
    ):
        found, twin = call("triton"), call("matmul")
        assert db(found, twin.detach()) > 60
        assert db(*(torch.autograd.grad(one.square().sum(), x)[0] for one in (found, twin))) > 50


def test_deterministic_sums_do_not_depend_on_the_order_of_the_groups():
    planes = noisy(photo(16))[None, None]
    groups = Groups(NUMBA.match(planes, some_of(planes, (1, 4, 4), 16, (0, 9, 9), 5)), (1, 4, 4))
    sigma, rule = torch.full((len(groups.corners),), 0.1), AdaptiveRule(1.0)
    torch.use_deterministic_algorithms(True)
    try:
        sums = [
            TRITON.shrink(one, rule, planes, sigma)
            for one in (groups, groups._replace(corners=groups.corners.flip(0)))
        ]
    finally:
        torch.use_deterministic_algorithms(False)
    assert sums[0].equal(sums[1])
    torch.testing.assert_close(sums[0], TRITON.shrink(groups, rule, planes, sigma))


def test_a_geometry_that_is_too_large_goes_to_matmul():
    image, settings = (
        noisy(photo(20)),
        torchgsr.Settings("fast", patch_size=10, group_size=90, passes=1),
    )
    found, twin = (
        torchgsr.denoise(image, 0.1, preset=settings, backend=b) for b in ("triton", "matmul")
    )
    assert db(found, twin) > 70


def test_a_kernel_that_disagrees_is_not_used(monkeypatch):
    monkeypatch.setattr(launches, "tau_over_variance", lambda *_: 1e3)
    monkeypatch.setitem(_backends._PREFERRED, "cpu", ("triton", "matmul"))
    _backends._failure.cache_clear()
    with pytest.warns(RuntimeWarning, match="shrinkage kernel disagrees") as caught:
        assert [torchgsr.which_backend(photo(8)) for _ in range(2)] == ["matmul"] * 2
    assert sum(one.category is RuntimeWarning for one in caught) == 1
    _backends._failure.cache_clear()


@pytest.mark.parametrize("is_frozen", [False, True])
@pytest.mark.parametrize(("channels", "patch", "count"), [(1, (1, 6, 6), 32), (3, (1, 3, 4), 40)])
def test_the_backward_kernel_agrees_with_autograd(channels, patch, count, is_frozen):
    planes = noisy(photo(24, channels), 0.1)[:, None, None]
    groups = Groups(NUMBA.match(planes, some_of(planes, patch, count, (0, 9, 9), 29)), patch, 0.7)
    inputs = planes, torch.full((len(groups.corners),), 0.12), randn(*planes.shape)
    rule, steps = AdaptiveRule(0.7, is_frozen), [Step(True, (True, True))]
    found, twin = (one.differentiate(groups, rule, steps, *inputs) for one in (TRITON, MATMUL))
    for ours, by_autograd in zip(found, twin, strict=True):
        assert (ours - by_autograd).norm() < 0.01 * by_autograd.norm()


def test_the_loss_and_its_gradient_agree_with_svd():
    x = noisy(photo(10, 2)[:, :7]).requires_grad_()
    found, exact = (torchgsr.GroupSparsityLoss(backend=b)(x) for b in ("triton", "svd"))
    torch.testing.assert_close(found, exact, rtol=1e-3, atol=0)
    found, exact = (torch.autograd.grad(one, x)[0] for one in (found, exact))
    assert (found - exact).norm() < 1e-2 * exact.norm()
