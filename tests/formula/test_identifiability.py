"""Random terms are judged by the covariances that they give, not by the rank of their columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import hglm
from hglm.errors import ConvergenceWarning, DataError, HGLMError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    g, level = np.repeat(np.arange(20), 6), np.tile(np.arange(3), 40)
    y = rng.normal(size=20)[g] + rng.normal(size=(20, 3))[g, level] + 0.5 * rng.normal(size=120)
    return pd.DataFrame({"y": y, "g": g, "f": np.array(list("abc"))[level], "x": level - 1.0})


@pytest.fixture(scope="module")
def results(data):
    return hglm.hglm("y ~ 1 + (1|g) + (0 + f||g)", data).fit()


def test_an_intercept_beside_an_effect_for_each_level(data, results):
    columns = np.column_stack([np.ones(6), np.tile(np.eye(3), (2, 1))])
    y = data.y.to_numpy().reshape(20, 6)

    def covariance(p):
        return columns * p[1:5] @ columns.T + p[5] * np.eye(6)

    best = optimize.minimize(
        lambda p: -stats.multivariate_normal(np.full(6, p[0]), covariance(p)).logpdf(y).sum(),
        np.ones(6),
        bounds=[(None, None)] + [(1e-3, None)] * 5,
        tol=1e-13,
    )
    assert results.converged
    assert results.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose(results.params, best.x, atol=1e-3)
    p = results.params.to_numpy()
    effects = (y - p[0]) @ np.linalg.solve(covariance(p), columns * p[1:5])
    assert_allclose(results.random_effects["g"], effects, atol=1e-8)


@pytest.mark.parametrize("method", ["wald", "h", "c2", "c3", "profile"])
def test_collinear_columns_have_intervals(results, method):
    limits = results.conf_int(method=method)
    assert ((limits[0] < results.params) & (results.params < limits[1])).all()
    assert results.ranef(method=method).eval("lower < estimate < upper").all()


def test_collinear_columns_are_saved_and_predicted(data, results, tmp_path):
    results.save(tmp_path / "fit.hglm")
    assert_allclose(hglm.load(tmp_path / "fit.hglm").predict(data), results.fittedvalues)


@pytest.mark.parametrize(
    "terms",
    [
        "(1|g) + (1|g)",
        "(1|g) + (0 + f|g)",
        "(0 + x|g) + (0 + I(2 * x)|g)",
        "(x|g) + (0 + I(x + 1)|g)",
        "(x||g) + (0 + I(x + 1)|g) + (0 + I(x - 1)|g)",
    ],
)
def test_terms_that_add_no_covariance_are_refused(data, terms):
    with pytest.raises(HGLMError, match=r"cannot be told apart|more than once"):
        hglm.hglm(f"y ~ {terms}", data)


def test_a_column_of_zeros_is_refused(data):
    with pytest.raises(DataError, match="is zero"):
        hglm.hglm("y ~ (1|g) + (0 + I(0 * x)|g)", data)


def test_a_factor_that_is_constant_in_each_group_is_flagged(data):
    with pytest.warns(ConvergenceWarning, match="cannot determine"):
        hglm.hglm("y ~ (1|g) + (0 + f||g)", data.assign(f=(data.g % 2).astype("category"))).fit()
