"""Each stage of the SIMD kernels against NumPy. The last axis of every array is the lanes."""

import numba
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from torchgsr._backends.numba import (
    eigenpairs,
    householder,
    matching,
    patches,
    products,
    shrinkage,
)
from torchgsr._backends.numba.lanes import LANES, lanes
from torchgsr._backends.numba.memory import as_lanes, as_quads, load
from torchgsr.ops._rules import AdaptiveRule, UniformRule

SIZE, PADDED = 10, 12
random = np.random.default_rng(0)


def matrix(values=None, rows=PADDED, cols=PADDED):
    """Storage for a matrix of lanes, from values of shape (LANES, r, c)."""
    storage = np.zeros((rows, cols, LANES), np.float32)
    if values is not None:
        storage[: values.shape[1], : values.shape[2]] = values.transpose(1, 2, 0)
    return storage.reshape(rows, -1)


def values_of(storage, rows=SIZE, cols=SIZE):
    return storage.reshape(len(storage), -1, LANES)[:rows, :cols].transpose(2, 0, 1).astype(float)


def tridiagonal(bands):
    diagonal, beside = values_of(bands, 2).transpose(1, 0, 2)
    lower = np.array([np.diag(row[1:], -1) for row in beside])
    return lower + lower.mT + diagonal[:, None] * np.eye(SIZE)


@pytest.fixture
def data():
    return random.standard_normal((LANES, 11, SIZE))


@pytest.fixture
def gram(data):
    return data.mT @ data / (data**2).sum((1, 2), keepdims=True)


@numba.njit
def reduce_and_return(gram, reflectors, bands, vectors, work):
    householder.tridiagonalise(
        as_lanes(gram), SIZE, as_lanes(reflectors), as_lanes(bands), as_lanes(work)[0]
    )
    householder.transform(as_lanes(reflectors), SIZE, as_lanes(vectors), SIZE, True)


def reduced(gram):
    bands, basis = matrix(), matrix(np.tile(np.eye(SIZE), (LANES, 1, 1)))
    reduce_and_return(matrix(gram), matrix(), bands, basis, matrix())
    return bands, values_of(basis)


def test_gather_centre_and_scatter():
    @numba.njit
    def run(pixels, corners, rows, weights, group, mean, sums):
        patches.gather(pixels, corners, rows, 3, as_lanes(group))
        patches.remove_mean(as_lanes(group), 4, 6, as_lanes(mean)[0])
        patches.scatter(as_lanes(group), as_lanes(mean)[0], weights, corners, rows, 3, sums)

    pixels, weights = random.random(100, np.float32), random.random(6, np.float32)
    corners, group, sums = random.integers(0, 60, (4, LANES)), matrix(), np.zeros(100, np.float32)
    run(pixels, corners, np.array([0, 10]), weights, group, matrix(), sums)
    indices = corners.T[..., None] + [0, 1, 2, 10, 11, 12]
    assert_allclose(
        values_of(group, 4, 6), pixels[indices] - pixels[indices].mean(1, keepdims=True), atol=1e-6
    )
    assert_allclose(
        sums, np.bincount(indices.ravel(), (pixels[indices] * weights).ravel(), 100), atol=1e-5
    )


def test_gram_and_projection(data, gram):
    @numba.njit
    def run(data, gram, vectors, gains, codes, atoms):
        products.unit_gram(as_lanes(data), 11, SIZE, as_lanes(gram))
        scratch = as_lanes(codes), as_lanes(atoms)
        products.project(
            as_lanes(data), (11, SIZE, 3), as_lanes(vectors), as_lanes(gains)[0], *scratch
        )

    vectors, gains = random.standard_normal((LANES, SIZE, 3)), random.random((LANES, 1, 3))
    stored, found = matrix(data), matrix()
    run(stored, found, matrix(vectors), matrix(gains), matrix(), matrix())
    assert_allclose(np.tril(values_of(found)), np.tril(gram), atol=1e-6)
    assert_allclose(values_of(stored, 11), data @ (vectors * gains) @ vectors.mT, atol=1e-4)


def test_householder_is_an_orthogonal_similarity(gram):
    bands, basis = reduced(gram)
    assert_allclose(basis @ basis.mT, np.tile(np.eye(SIZE), (LANES, 1, 1)), atol=1e-5)
    assert_allclose(basis @ tridiagonal(bands) @ basis.mT, gram, atol=1e-6)


@numba.njit
def top_eigenpairs(bands, floor, values, vectors, work):
    outputs = as_lanes(values)[0], as_lanes(vectors), as_lanes(work)[0]
    return eigenpairs.find_eigenpairs(as_lanes(bands), SIZE, lanes(floor), *outputs)


@pytest.mark.parametrize("repeated", [False, True])
def test_bisection_and_inverse_iteration_find_the_top_eigenpairs(gram, repeated):
    if repeated:
        basis = np.linalg.eigh(gram)[1]
        gram = basis * np.array([0.2, 0.2, 0.2, 0.15, 0.15, 0.04, 0.02, 0.02, 0.02, 0]) @ basis.mT
    bands, values, vectors = reduced(gram)[0], matrix(), matrix()
    rank = top_eigenpairs(bands, 0.05, values, vectors, matrix(rows=1, cols=4 * PADDED))
    true_values, true_vectors = np.linalg.eigh(tridiagonal(bands))
    kept = true_values * (true_values > 0.05)
    assert rank == (kept > 0).sum(1).max()
    values, vectors = values_of(values, 1, rank), values_of(vectors, SIZE, rank)
    assert_allclose(values[:, 0], kept[:, ::-1][:, :rank], rtol=1e-3)
    assert_allclose(
        vectors * values @ vectors.mT, true_vectors * kept[:, None] @ true_vectors.mT, atol=1e-4
    )


@numba.njit
def gains(squares, noise, curve, out):
    as_lanes(out)[0, 0] = shrinkage.gain(load(squares, 0), lanes(noise), curve)


@pytest.mark.parametrize("rule", [AdaptiveRule(0.7), UniformRule(0.5)])
def test_the_curve_is_the_rule(rule):
    values, curve, out = torch.linspace(1, 30, LANES), rule.curve(16), matrix()
    gains(values.square().numpy(), 16 * 2.0**2, (*curve, curve.threshold), out)
    assert_allclose(values_of(out, 1, 1).ravel(), rule(values, 2.0, 16) / values, atol=1e-6)


def test_distances_cutoff_and_collection():
    @numba.njit
    def run(pixels, columns, distances, group):
        barred = as_lanes(np.zeros_like(distances))
        matching.measure_distances(pixels, 32, columns, 3, 70, 1, barred, as_lanes(distances))
        cutoff, ties = matching.find_cutoff(
            as_quads(distances.reshape(-1)), len(group) - 1, 1 << 30
        )
        matching.collect(
            as_quads(distances.reshape(-1)), cutoff, ties, 1 + 32 * np.arange(4), group
        )

    image = random.integers(0, 2, (12, 32)).astype(np.float32)  # Many ties.
    distances, group = np.zeros((4, LANES), np.float32), np.zeros(10, np.int64)
    run(image.ravel(), np.arange(3), distances, group)
    windows = np.lib.stride_tricks.sliding_window_view(image, (3, 3))
    expected = ((windows[:4, 1 : 1 + LANES] - windows[2, 6]) ** 2).sum((2, 3))
    assert (distances == expected).all()
    nearest = np.sort(expected.ravel().argsort(kind="stable")[:9])
    assert group[1:].tolist() == (1 + nearest // LANES * 32 + nearest % LANES).tolist()
