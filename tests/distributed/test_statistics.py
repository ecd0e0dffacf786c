import numpy as np
import pytest

from hglm.distributed.parts import Parts
from hglm.distributed.statistics import SortedColumn
from hglm.formula.basis import Moments, find_span


@pytest.mark.parametrize("scale", [1e-300, 1.0, 1e300])
def test_quantiles_are_exact(scale):
    rng = np.random.default_rng(0)
    values = scale * rng.permutation(np.r_[rng.normal(size=90), [0.0, -0.0] * 5, [0.5] * 11])
    column = SortedColumn(Parts.of(np.sort(part) for part in np.split(values, [0, 1, 50])))
    levels = np.array([0, 0.013, 0.25, 0.5, 0.7, 0.999, 1])
    np.testing.assert_allclose(column.quantiles(levels), np.quantile(values, levels), rtol=1e-13)


def test_a_stand_in_has_the_span_of_the_matrix():
    x = np.random.default_rng(0).normal(size=(500, 2))
    values = np.column_stack(
        [np.full(500, 0.1), 1e7 + x[:, 0], x[:, 1], x.sum(axis=1), 0 * x[:, 0]]
    )
    first, *rest = map(Moments.of, np.split(values, [0, 1, 200]))
    found, wanted = find_span(sum(rest, first).stand_in()), find_span(values)
    assert list(found.kept) == list(wanted.kept) == [0, 1, 2]
    np.testing.assert_allclose(found.basis, wanted.basis, rtol=1e-6)


def test_many_parts_are_combined_in_order():
    assert Parts.of((n,) for n in range(100)).reduce(tuple.__add__) == tuple(range(100))
