"""Factors that stay sparse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hglm._support import limits
from hglm.numerics.linalg import tree
from tests.numerics.linalg.graphs import cross_product, path, pattern_of


def test_the_limit_is_on_the_block_and_not_on_the_graph(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_BLOCK", 400)
    pattern, _ = pattern_of(sparse.kronsum(path(70), path(70), format="csr"))
    assert sum(front.k for front in pattern.plan.fronts) > 400


@pytest.mark.parametrize(("shape", "floats_per_node"), [((30_000, 1), 15), ((80, 80), 200)])
def test_lattice_stays_sparse_and_matches_its_spectrum(shape, floats_per_node):
    a, b = shape
    neighbours = sparse.kronsum(path(a), path(b) if b > 1 else [[0.0]], format="csr")
    pattern, off = pattern_of(-0.24 * neighbours)
    chol = pattern.factor(np.ones((a * b, 1)), off)
    waves = [2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1)) for side in shape]
    eigenvalues = 1 - 0.24 * np.add.outer(*waves)
    assert pattern.cost < floats_per_node * a * b
    assert_allclose(chol.logdet, np.log(eigenvalues).sum(), rtol=1e-11)
    assert_allclose(chol.selected_inverse()[0].sum(), (1 / eigenvalues).sum(), rtol=1e-11)


def test_sloans_order_narrows_the_wavefront_of_its_guide():
    rng, size = np.random.default_rng(0), 100
    child = np.arange(size, 8 * size)
    sire, dam = (child // size - 1) * size + rng.integers(0, size, (2, len(child)))
    upper = sparse.triu(cross_product(child, sire, dam), 1, format="csr").astype(bool)
    graph, guide = upper + upper.T, np.arange(8 * size)
    before = tree._wavefronts(graph, guide)
    order = tree._sloan_order(graph, tree._SLOAN_LAG * guide / before.max())
    after = tree._wavefronts(graph, np.argsort(order))
    assert sorted(order) == list(guide)
    assert after @ after < 0.8 * before @ before


def test_pedigree_stays_sparse_and_matches_superlu():
    rng, size = np.random.default_rng(0), 200
    n = 20 * size
    child = np.arange(size, n)
    sire, dam = (child // size - 1) * size + rng.integers(0, size, (2, len(child)))
    label = rng.permutation(n)
    matrix = (cross_product(label[child], label[sire], label[dam]) + sparse.identity(n)).tocsc()
    pattern, off = pattern_of(matrix)
    chol = pattern.factor(matrix.diagonal()[:, None], off)
    unit = np.eye(1, n, label[n // 2])[0]
    column = spsolve(matrix, unit, permc_spec="MMD_AT_PLUS_A")
    # No more than a factor and an inverse in a band two generations wide.
    assert pattern.cost < 2 * n * (2 * size)
    assert_allclose(chol.solve(unit), column, atol=1e-13)
    entries = chol.inverse_entries(np.arange(n), np.full(n, label[n // 2]))
    assert_allclose(entries[:, 0], column, atol=1e-13)
