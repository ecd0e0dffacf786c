"""Polynomials that are fitted to few points."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hglm.numerics.sampling import regression


def quadratic(d, rng):
    slopes, form = rng.normal(size=d), 0.1 * rng.normal(size=(d, d))
    return lambda x: 1000 + slopes @ x + (x * (form @ x)).sum(axis=0)


def test_enough_points_give_a_quadratic_back():
    truth = quadratic(4, rng := np.random.default_rng(0))
    x, new = rng.normal(size=(2, 4, 40))
    assert_allclose(regression.smoother(x, truth(x))[0](new), truth(new), atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_with_more_terms_than_points_it_beats_leaving_them_out_and_knows_its_error(seed):
    truth = quadratic(20, rng := np.random.default_rng(seed))
    x, new = rng.normal(size=(20, 140)), rng.normal(size=(20, 5000))
    function, reported = regression.smoother(x, truth(x))
    fitted = regression.fit(regression.polynomial(x, 140), truth(x), np.ones(140))[0]
    without = np.std(fitted @ regression.polynomial(new, 140) - truth(new))
    real = np.sqrt(np.mean((function(new) - truth(new)) ** 2))
    assert real < 0.7 * without
    assert reported == pytest.approx(real, rel=0.25)
