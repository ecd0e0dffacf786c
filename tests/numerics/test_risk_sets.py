import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.numerics.risk_sets import RiskSets


@pytest.mark.parametrize("n_strata", [1, 3, 25])
@pytest.mark.parametrize("has_entry", [False, True])
def test_sums_equal_those_over_the_matrix_of_who_is_at_risk(n_strata, has_entry):
    rng = np.random.default_rng(n_strata)
    start = rng.integers(0, 10, 200) * 1.0
    stop, strata = start + rng.integers(1, 15, 200), rng.integers(n_strata, size=200) ** 2 // 9
    risk = RiskSets(start if has_entry else None, stop, strata, 1.0 * (rng.random(200) < 0.4))
    matrix = (strata[:, None] == risk.strata) & (risk.times <= stop[:, None])
    matrix &= (start[:, None] < risk.times) | (not has_entry)
    by_row, by_time = rng.random((200, 2, 3)), rng.random((risk.size, 2))
    assert_allclose(risk.over_risk_sets(by_row), np.tensordot(matrix, by_row, (0, 0)))
    assert_allclose(risk.while_at_risk(by_time), matrix @ by_time, atol=1e-12)
    assert (risk.locate(strata, stop) == risk.last).all()


def test_a_stratum_keeps_its_digits_beside_a_far_larger_one():
    risk = RiskSets(None, np.array([1.0, 1, 2]), np.array([0, 1, 1]), np.ones(3))
    assert risk.while_at_risk(np.array([1e20, 1, 2])).tolist() == [1e20, 1, 3]


def test_times_that_differ_by_rounding_are_tied_and_small_ones_are_not():
    times = np.array([0.1 + 0.2, 0.3, 1e-20, 2e-20])
    assert RiskSets(None, times, np.zeros(4, int), np.ones(4)).counts.tolist() == [1, 1, 2]
