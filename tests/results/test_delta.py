import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import ApproximationWarning, ModelError
from tests.results.analysis_models import DATA, counts, linear


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("count ~ x + (1|g)", {"random_dist": "gamma"}),
        ("count ~ x + (1|g)", {}),
        ("y ~ x + (x|g) + (1|k)", {"family": "gaussian"}),
        ("y ~ x + ar1(t|g)", {"family": "gaussian"}),
    ],
)
def test_against_the_dense_inverse_h_information(formula, options):
    results = counts(formula, **options)
    covariance = np.linalg.inv(results.model.h_information(results.params, results.random_effects))
    size = len(results.params)
    if options.get("family") == "gaussian":  # whose coefficients have the expected information
        slopes = covariance[:, :size] @ np.linalg.inv(covariance[:size, :size])
        covariance += (
            slopes @ (results.cov_params().to_numpy() - covariance[:size, :size]) @ slopes.T
        )
    mix = np.random.default_rng(0).normal(size=(3, len(covariance))) / 50

    def f(params, effects):
        return np.exp(mix @ np.concatenate([params, *(np.ravel(v) for v in effects.values())]))

    got = results.delta_method(f)
    gradient = f(results.params, results.random_effects)[:, None] * mix
    want = gradient @ covariance @ gradient.T
    np.testing.assert_allclose(got.cov, want, atol=2e-4 * want.max())
    np.testing.assert_allclose(got.se**2, np.diag(want), rtol=2e-4)


def test_results_have_the_shape_of_the_function():
    results = linear("slopes")
    same = results.delta_method(lambda params: params)
    pd.testing.assert_series_equal(same.estimate, results.params)
    pd.testing.assert_frame_equal(same.cov, results.cov_params(), atol=1e-7)
    pd.testing.assert_frame_equal(same.conf_int(0.1).iloc[:2], results.conf_int(0.1).iloc[:2])

    twice = results.delta_method(lambda params, factor=2: factor * params["x"])
    assert isinstance(twice.se, float)
    assert twice.cov == pytest.approx(4 * results.bse["x"] ** 2)
    np.testing.assert_allclose(twice.conf_int(), 2 * results.conf_int().loc["x"])

    table = results.delta_method(lambda params, effects: effects["g"]).summary_frame()
    np.testing.assert_allclose(table, results.ranef(method="wald")[list(table)], rtol=1e-6)
    assert table.index[1] == (0, "x")


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    def f(params, effects):
        return (params["x"] + effects["g"].loc[3, "x"]) / np.sqrt(params["var(x|g)"])

    scaled = hglm.hglm("y ~ x + (x|g)", DATA.assign(y=DATA.y * unit, x=DATA.x / unit)).fit()
    assert scaled.delta_method(f).se == pytest.approx(linear("slopes").delta_method(f).se, rel=1e-4)


def test_few_effects_among_many_take_few_calls():
    rng, g, calls = np.random.default_rng(0), np.repeat(np.arange(20_000), 2), []
    y = rng.normal(size=20_000)[g] + rng.normal(size=len(g))
    results = hglm.hglm("y ~ 1 + (1|g)", {"y": y, "g": g}).fit()

    def contrast(params, effects):
        calls.append(1)
        return effects["g"].iloc[7, 0] - effects["g"].iloc[8, 0] + effects["g"].iloc[15_000, 0]

    want = 3 / (1 / results.params.iloc[1] + 2 / results.scale)
    assert results.delta_method(contrast).cov == pytest.approx(want, rel=1e-3)
    assert len(calls) < 120


def test_a_boundary_parameter_passes_on_its_lack_of_an_error():
    with pytest.warns(ApproximationWarning, match="variance of zero"):
        got = linear("boundary").delta_method(lambda p: [p["x"], p.iloc[2] / p.iloc[2:].sum()])
    np.testing.assert_allclose(got.se, [linear("boundary").bse["x"], np.nan])


@pytest.mark.parametrize("f", ["x = 0", lambda params: None, lambda params: "word"])
def test_what_is_no_function_of_numbers(f):
    with pytest.raises(ModelError, match=r"function|number"):
        linear("intercept").delta_method(f)
