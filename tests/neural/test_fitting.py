"""What `fit` finds: the core's estimates for a linear mean, and the truth for a curved one."""

import numpy as np
import pandas as pd
import pytest
from torch import nn

import hglm
from hglm import datasets
from hglm.neural import NeuralHGLM

COUNTS = {"family": "poisson", "random_dist": "gamma"}


def variance(results):
    return results.cov_re["g"].iloc[0, 0]


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize(
    ("table", "formula", "options"),
    [
        ("sleepstudy", "Reaction ~ Days + (1|Subject)", {}),
        ("sleepstudy", "Reaction ~ Days + ar1(Days|Subject)", {}),
        ("epilepsy", "y ~ lbase*trt + lage + V4 + (1|subject)", COUNTS),
        (None, "mean ~ 0 + x + z + ar1(g)", {"var_weights": "years"}),
        (None, "count ~ x + z + (1|g)", COUNTS | {"exposure": "years"}),
    ],
)
def test_a_linear_mean_reaches_the_core(table, formula, options, simulate):
    data = datasets.load(table) if table else simulate(30, 6, between=np.cumsum)
    core = hglm.hglm(formula, data, **options).fit()
    results = NeuralHGLM.from_formula(formula, data, hidden=(), **options).fit(epochs=2)
    assert results.converged
    assert results.llf == pytest.approx(core.llf, abs=1e-6)
    assert results.scale == pytest.approx(core.scale, rel=1e-4)
    pd.testing.assert_series_equal(results.fe_params, core.fe_params, rtol=1e-4, check_names=False)
    (group,) = core.cov_re
    pd.testing.assert_frame_equal(results.cov_re[group], core.cov_re[group], rtol=1e-4)
    pd.testing.assert_frame_equal(
        results.random_effects[group], core.random_effects[group], rtol=1e-3, atol=1e-5
    )


def test_ar1_matches_the_dense_likelihood_of_sleepstudy():
    formula, data = "Reaction ~ Days + ar1(Days|Subject)", datasets.load("sleepstudy")
    results = NeuralHGLM.from_formula(formula, data, hidden=()).fit(epochs=1)
    assert results.llf == pytest.approx(-871.53093279, abs=1e-6)
    assert results.rho == pytest.approx(0.8789, abs=1e-4)
    assert results.cov_re["Subject"].iloc[0, 0] == pytest.approx(2123.6, abs=0.1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + w + (1|g)", {}), ("y ~ x + w + ar1(g)", {}), ("count ~ x + w + (1|g)", COUNTS)],
)
def test_adam_gets_there_before_the_last_exact_step(formula, options, simulate):
    results = NeuralHGLM.from_formula(formula, simulate(), hidden=(), **options).fit()
    short = results.llf + results.nobs * results.history["loss"]
    assert short.iloc[0] > 10
    assert 0 <= short.iloc[-1] < 0.01


def test_without_effects_a_linear_mean_is_least_squares(simulate):
    data = simulate(10)
    results = NeuralHGLM.from_formula("y ~ x", data, hidden=()).fit(epochs=1)
    np.testing.assert_allclose(results.fe_params, np.polyfit(data.x, data.y, 1)[::-1])
    assert results.scale == pytest.approx(np.var(data.y - results.predict()))
    assert (results.cov_re, results.random_effects, len(results.ranef())) == ({}, {}, 0)


def test_the_defaults_learn_a_curve_and_the_variances(simulate):
    data, new = simulate(100), simulate(seed=1)
    results = NeuralHGLM.from_formula("y ~ x + w + (1|g)", data).fit()
    assert rmse(results.predict(new, marginal=True) - new["mean"]) < 0.35  # a line leaves 1.3
    assert (variance(results), results.scale) == pytest.approx((1, 1), abs=0.15)
    assert results.converged
    history = results.history.set_index("epoch")
    assert history["validation_loss"].idxmin() == results.best_epoch < len(history) < 500


def test_the_defaults_learn_a_curve_in_counts(simulate):
    data, new = simulate(100), simulate(seed=1).assign(years=1)
    results = NeuralHGLM.from_formula(
        "count ~ x + w + (1|g)", data, exposure="years", **COUNTS
    ).fit()
    assert rmse(results.predict(new, "linear", marginal=True) - 1 - new["mean"] / 3) < 0.2
    assert variance(results) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("between", [lambda z: 3 * z, lambda z: 3 * np.cos(1.5 * z), np.zeros_like])
def test_a_covariate_of_the_group_is_told_from_its_effect(between, simulate):
    data = simulate(100, 12, between=between)
    results = NeuralHGLM.from_formula("y ~ x + w + z + (1|g)", data, hidden=32).fit(patience=5)
    assert variance(results) == pytest.approx(1, abs=0.25)


def test_effects_of_one_row_each_do_not_swallow_the_curve(simulate):
    data = simulate(120).eval("count = floor(exp(6 + y / 4))").reset_index()
    model = NeuralHGLM.from_formula("count ~ x + w + (1|index)", data, hidden=32, **COUNTS)
    error = model.fit(epochs=15).predict(which="linear", marginal=True) - data["mean"] / 4
    assert error.std() < 0.15  # a line leaves 0.33


@pytest.mark.parametrize("hidden", [(), (8,)])
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e7, 1e12)])
def test_units_do_not_matter(hidden, factor, shift, simulate):
    data = simulate(20)
    other = data.assign(y=data.y * factor + shift, x=data.x / factor + 100 / factor)
    first, second = (
        NeuralHGLM.from_formula("y ~ x + w + (1|g)", table, hidden=hidden).fit(epochs=4)
        for table in (data, other)
    )
    np.testing.assert_allclose((second.predict() - shift) / factor, first.predict(), atol=1e-4)
    assert variance(second) / factor**2 == pytest.approx(variance(first), rel=1e-4)


@pytest.mark.parametrize("options", [{"hidden": ()}, {"hidden": (8,)}, {"module": nn.Linear(2, 1)}])
def test_held_out_rows_reach_the_effects_but_not_the_mean(options, simulate):
    def fit(table):
        model = NeuralHGLM.from_formula("y ~ x + w + (1|g)", table, **options)
        return model.fit(epochs=3, validation=0.25)

    data = simulate(20)
    first = fit(data)
    assert len(first.validation_index) == 50
    assert "without the 50 rows held out" in first.summary().as_text()
    second = fit(data.assign(y=data.y + 0.01 * data.index.isin(first.validation_index)))
    pd.testing.assert_series_equal(first.history["loss"], second.history["loss"])
    np.testing.assert_array_equal(first.predict(marginal=True), second.predict(marginal=True))
    assert (second.predict() - first.predict()).mean() > 0.001


def test_a_rare_category_gets_no_wild_prediction(simulate):
    data = simulate(20)
    data = data.assign(y=data.y + 1e4, kind=np.where(data.index < 12, data.index, 99))
    results = NeuralHGLM.from_formula("y ~ x + C(kind) + (1|g)", data).fit(epochs=3)
    assert (results.validation_index < 12).any()
    assert np.abs(results.predict() - data.y).max() < 8
