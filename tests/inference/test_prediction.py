"""Predictions of responses with several predictors or thresholds, against sums done by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from hglm.errors import DataError, DataWarning, ModelError
from tests.families import oracle
from tests.families.oracle import DATA, fit

NEW = pd.DataFrame({"x": [0.1, 2.5, 1], "z": [1.0, -1, 0.3], "g": [4, 0, 99]}, index=list("abc"))
MODELS = {
    "inflated": ("zip", {"family": "poisson", "zero_inflation": "~ z"}),
    "both random": ("zip", {"family": "poisson", "zero_inflation": "~ z + (1|g)"}),
    "hurdle": ("zinb", {"family": "nbinom2", "hurdle": "~ z", "dispersion": "~ z"}),
    "amounts": ("amount", {"family": "gamma", "hurdle": "~ z + (1|g)"}),
    "ordinal": ("rating", {"family": "ordinal"}),
}
CASES = [(name, which) for name in MODELS for which in ("mean", "linear", "conditional", "zero")]
every_case = pytest.mark.parametrize(("name", "which"), CASES[:-2])


def fitted(name):
    return fit(f"{MODELS[name][0]} ~ x + (1|g)", "laplace", **MODELS[name][1])


def by_hand(results, which, params, v=0, zero_effect=0):
    """Give a quantity in the new rows, as (levels, rows, values of the effects)."""
    family, eta = results.model.family, oracle.predictor(params, NEW) + v + 0 * zero_effect
    if which == "linear":
        return eta[None]
    if family.levels:
        cuts = params.filter(like="threshold").to_numpy()[:, None, None]
        return np.diff(special.expit(cuts - eta), axis=0, prepend=0, append=1)
    *own, zero = oracle.own_parameters(family, params, NEW, zero_effect)
    mean = np.exp(eta)
    if family.title == "hurdle negativebinomial":
        mean = mean / (1 - (1 + own[0] * mean) ** (-1 / own[0]))
    return {"mean": (1 - zero) * mean, "conditional": mean, "zero": zero + 0 * eta}[which][None]


def averaged(results, which, params):
    points, masses = oracle.normal_grid(61, 31)
    variances = [params.get(f"var(Intercept|{group})", 0) for group in ("g", "zero:g")]
    return by_hand(results, which, params, *(np.sqrt(variances)[:, None] * points)) @ masses


def delta_errors(results, function):
    moves = 1e-4 * np.linalg.cholesky(results.cov_params()).T
    slopes = [(function(results.params + m) - function(results.params - m)) / 2e-4 for m in moves]
    return np.linalg.norm(slopes, axis=0)


def laid_out(values):
    return np.reshape(np.asarray(values), (len(NEW), -1)).T


@every_case
def test_predictions(name, which):
    results = fitted(name)
    effects = [
        table.reindex(NEW.g, fill_value=0).to_numpy() for table in results.random_effects.values()
    ]
    for options, expected in [
        ({}, by_hand(results, which, results.params, *effects)[..., 0]),
        ({"effects": False}, by_hand(results, which, results.params)[..., 0]),
        ({"marginal": True}, averaged(results, which, results.params)),
    ]:
        found = results.predict(NEW.drop(columns=["g"] if options else []), which, **options)
        assert found.index.equals(NEW.index)
        assert_allclose(laid_out(found), expected, rtol=1e-5, atol=1e-9)
    assert_allclose(results.predict(which=which), results.predict(DATA, which), atol=1e-9)


@every_case
def test_standard_errors_are_those_of_the_delta_method(name, which):
    results = fitted(name)
    for option, function in [
        ({"effects": False}, lambda params: by_hand(results, which, params)[..., 0]),
        ({"marginal": True}, lambda params: averaged(results, which, params)),
    ]:
        found = results.get_prediction(NEW, which, **option)
        assert_allclose(laid_out(found.se_mean), delta_errors(results, function), rtol=0.01)
        limits = found.conf_int()
        assert np.all((limits[..., 0] < found.predicted) & (found.predicted < limits[..., 1]))


def test_marginal_limits_are_symmetric_on_the_scale_of_the_link():
    found = fitted("inflated").get_prediction(NEW, marginal=True)
    margin = stats.norm.ppf([0.05, 0.95]) * (found.se_mean / found.predicted)[:, None]
    assert_allclose(found.conf_int(0.1), found.predicted[:, None] * np.exp(margin))


def test_an_ordinal_response_has_a_column_for_each_level():
    results, levels = fitted("ordinal"), list(DATA.rating.cat.categories)
    rows = NEW.assign(x=[0, np.nan, 1])
    table, prediction = results.predict(rows), results.get_prediction(rows)
    assert list(table.columns) == levels
    assert_allclose(table.sum(axis=1, skipna=False), [1, np.nan, 1])
    frame = prediction.summary_frame()
    pd.testing.assert_frame_equal(frame["mean"], table)
    assert_allclose(frame["mean_ci_upper"], prediction.conf_int()[..., 1])
    with pytest.raises(ModelError, match="chance of each level"):
        prediction.conf_int(obs=True)
    with pytest.raises(ModelError, match="more than one linear predictor or threshold"):
        results.get_prediction(rows, method="profile")
    with pytest.raises(ModelError, match="which"):
        results.predict(rows, "zero")


def test_the_conditional_mean_needs_no_covariates_of_the_zeros():
    results, rows = fitted("inflated"), NEW.assign(z=[0, np.nan, 1])
    assert list(results.predict(rows).isna()) == [False, True, False]
    assert list(results.predict(rows, "zero").isna()) == [False, True, False]
    for table in (rows, rows.drop(columns="z")):
        assert_allclose(results.predict(table, "conditional"), results.predict(NEW, "conditional"))
    with pytest.raises(DataError, match="'z'"):
        results.predict(rows.drop(columns="z"))
    with pytest.warns(DataWarning, match="1 of 3 rows get no limits"):
        limits = results.get_prediction(rows, "conditional").conf_int(obs=True)
    assert list(np.isnan(limits[:, 0])) == [False, True, False]


def test_the_mean_of_a_truncated_proportion_depends_on_its_trials():
    results = fit("cbind(some, n - some) ~ x", family="binomial", hurdle="~ 1")
    chance, trials = (
        special.expit(oracle.predictor(results.params, NEW)[:, 0]),
        np.array([1, 3, 20]),
    )
    expected = chance / (1 - (1 - chance) ** trials)
    assert_allclose(results.predict(NEW.assign(n=trials), "conditional"), expected)
    assert_allclose(
        results.get_prediction(NEW, "conditional", var_weights=trials).predicted, expected
    )
    with pytest.raises(DataError, match="trials"):
        results.predict(NEW)
    assert results.predict(NEW.assign(n=[1, np.nan, 3])).isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("zinb", {"family": "nbinom2", "zero_inflation": "~ z"}),
        ("zip", {"family": "poisson", "hurdle": "~ z"}),
        ("amount", {"family": "gamma", "hurdle": "~ z + (1|g)"}),
        ("cover", {"family": "beta", "hurdle": "~ z"}),
        ("share", {"family": "beta"}),
        ("nb1", {"family": "nbinom1"}),
        ("claim", {"family": "tweedie"}),
        ("heavy", {"family": "t"}),
    ],
)
def test_limits_for_a_future_response_in_a_new_group(response, options):
    results = fit(f"{response} ~ x + (1|g)", "laplace", **options)
    family, params, rng = results.model.family, results.params, np.random.default_rng(0)
    rows, size = NEW.assign(g=99), 40_000
    limits = results.get_prediction(rows, method="plugin").conf_int(0.2, obs=True)
    v, zero_effect = (
        rng.normal(0, params.get(f"var(Intercept|{group})", 0) ** 0.5, size)
        for group in ("g", "zero:g")
    )
    eta = oracle.predictor(params, rows) + v
    own = [x + 0 * eta for x in oracle.own_parameters(family, params, rows, zero_effect)]
    draws = family.simulate(rng, np.ones(eta.shape), eta, own)
    for limit, level in zip(limits.T[..., None], (0.1, 0.9), strict=True):
        assert np.all((draws < limit).mean(axis=1) < level + 0.008)
        assert np.all((draws <= limit).mean(axis=1) > level - 0.008)
