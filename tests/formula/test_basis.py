import numpy as np
import pytest

from hglm.formula.basis import find_span

RNG = np.random.default_rng(0)
DAYS = RNG.integers(0, 10, 30_000).astype(float)
Z, ONE = RNG.normal(size=DAYS.size), np.ones(DAYS.size)


@pytest.mark.parametrize(
    ("columns", "error"),
    [
        ([ONE, DAYS, Z], 1e-12),
        ([3 * ONE, 1.7e9 + 86400 * DAYS, 1e-9 * Z], 1e-11),
        ([1.7e9 + 86400 * DAYS, ONE], 1e-10),
        ([ONE, 1.7e9 + DAYS], 1e-6),
        ([ONE, 2000 + DAYS, (2000 + DAYS) ** 2], 1e-8),
        ([ONE, Z, Z + 1e-6 * DAYS], 1e-8),
        ([1e-200 * Z, 1e200 * DAYS], 1e-12),
    ],
)
def test_the_basis_is_triangular_and_orthogonalises(columns, error):
    values = np.array(columns).T
    kept, basis, _ = find_span(values)
    assert len(kept) == len(columns)
    np.testing.assert_array_equal(basis, np.triu(basis))
    q = values @ basis
    np.testing.assert_allclose(q.T @ q / len(q), np.eye(len(columns)), atol=error)


@pytest.mark.parametrize(
    ("columns", "kept"),
    [
        ([ONE, DAYS, 0.1 * DAYS + 7, Z], [0, 1, 3]),
        ([0 * ONE, DAYS], [1]),
        ([0 * ONE], []),
        ([ONE, 0.1 * ONE, Z], [0, 2]),
        ([ONE, (0.1 + DAYS) - DAYS], [0]),
        ([ONE, 1.7e9 + 0.01 * Z, Z], [0, 1]),
        ([DAYS < 5, DAYS >= 5, ONE], [0, 1]),
        ([ONE[:2], Z[:2], Z[2:4]], [0, 1]),
    ],
)
def test_the_later_of_redundant_columns_goes(columns, kept):
    values = np.array(columns, dtype=float).T
    span = find_span(values)
    assert span.kept.tolist() == kept
    rest = np.delete(values, span.kept, axis=1)
    np.testing.assert_allclose(values[:, span.kept] @ span.aliases, rest, atol=1e-4)
