"""The symbolic phase: components, refusals, and factors that stay sparse."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import spsolve

from hglm._support import limits
from hglm.errors import LimitError
from hglm.numerics.linalg import Pattern


def pattern_of(matrix, first=0):
    upper = sparse.triu(matrix, 1, format="coo")
    return Pattern(matrix.shape[0], upper.row, upper.col, first), upper.data[:, None]


def path(n):
    return sparse.diags([1.0, 1.0], [-1, 1], shape=(n, n), format="csr")


def cross_product(*columns):
    """Z'Z, where each argument gives one nonzero column of each row of Z."""
    rows = np.tile(np.arange(len(columns[0])), len(columns))
    z = sparse.csr_array((np.ones(len(rows)), (rows, np.concatenate(columns))))
    return z.T @ z


def test_components():
    pattern = Pattern(6, [4, 1, 5], [0, 3, 4])
    assert_array_equal(pattern.components, [0, 1, 2, 1, 0, 0])
    assert pattern.n_components == 3
    assert Pattern(4, [], []).n_components == 4
    assert Pattern(0, [], []).n_components == 0


@pytest.mark.parametrize(
    ("rows", "cols", "message"),
    [
        ([0], [0], "off the diagonal"),
        ([0], [3], "off the diagonal"),
        ([-1], [1], "off the diagonal"),
        ([0, 1], [1, 0], "only once"),
    ],
)
def test_bad_entries_are_refused(rows, cols, message):
    with pytest.raises(ValueError, match=message):
        Pattern(3, rows, cols)


@pytest.mark.parametrize("rows", [8000, 60_000])
def test_a_dense_block_past_the_limit_is_refused(monkeypatch, rows):
    monkeypatch.setattr(limits, "DENSE_BLOCK", 200)
    rng = np.random.default_rng(0)
    matrix = cross_product(rng.integers(0, 2000, rows), rng.integers(2000, 3000, rows))
    with pytest.raises(LimitError, match="row identifier"):
        pattern_of(matrix, first=2000)


def test_the_limit_is_on_the_block_and_not_on_the_graph(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_BLOCK", 400)
    pattern, _ = pattern_of(sparse.kronsum(path(70), path(70), format="csr"))
    assert sum(front.k for front in pattern.fronts) > 400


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
