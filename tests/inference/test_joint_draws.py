"""Limits of what depends on several predictors, against draws of θ and v that are made by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hglm
from tests.families import oracle
from tests.families.oracle import DATA, fit

NEW = pd.DataFrame({"x": [0.0, 2.5], "z": [1.0, -1], "g": [4, 7]})


def test_wald_limits_follow_the_inverse_h_information():
    results = fit("zip ~ x + (1|g)", family="poisson", zero_inflation="~ z + (1|g)")
    information = results.model.h_information(results.params, results.random_effects)
    centre = np.concatenate(
        [results.params, *(v.Intercept for v in results.random_effects.values())]
    )
    draws = np.random.default_rng(0).multivariate_normal(
        centre, np.linalg.inv(information), 200_000, method="cholesky"
    )
    draws = pd.DataFrame(np.vstack([centre, draws]), columns=information.index)
    for row, (x, z, g) in enumerate(NEW.itertuples(index=False)):
        eta = draws["Intercept"] + x * draws["x"] + draws[f"g[{g}]"]
        odds = draws["zero[Intercept]"] + z * draws["zero[z]"] + draws[f"zero:g[{g}]"]
        mean, zero = np.exp(eta) * special.expit(-odds), special.expit(odds)
        table = results.get_prediction(NEW).summary_frame(0.1, obs=False).iloc[row]
        assert_allclose(table.filter(like="ci"), mean.quantile([0.05, 0.95]), rtol=0.03)  # sampled
        slopes = pd.Series(0.0, information.index)
        slopes[["Intercept", "x", f"g[{g}]"]] = 1, x, 1
        slopes[["zero[Intercept]", "zero[z]", f"zero:g[{g}]"]] = -zero[0] * np.array([1, z, 1])
        delta = mean[0] * np.sqrt(slopes @ np.linalg.solve(information, slopes))
        assert table.mean_se == pytest.approx(delta, rel=1e-4)
        limits = results.get_prediction(NEW, "zero").conf_int(0.1)[row]
        assert_allclose(limits, zero.quantile([0.05, 0.95]), rtol=0.03)


@pytest.mark.parametrize(
    ("response", "options"),
    [("zip", {"family": "poisson", "zero_inflation": "~ z"}), ("rating", {"family": "ordinal"})],
)
def test_h_limits_mix_the_exact_law_of_v_over_the_draws_of_theta(response, options):
    results = fit(f"{response} ~ x + (1|g)", **options)
    rows = pd.concat([NEW, NEW[:1].assign(g=99)])
    confidence = results.h_confidence(draws=1000)
    (points,), masses = oracle.normal_grid(121)
    values, shares = [], []
    for _, params in confidence.draws(1000)[results.params.index].iterrows():
        v = params["var(Intercept|g)"] ** 0.5 * points
        logs = oracle.row_loglikes(results, params, oracle.predictor(params, DATA) + v)
        logs = np.array([logs[DATA.g == g].sum(axis=0) for g in rows.g])
        shares.append(special.softmax(logs + np.log(masses), axis=1) / 1000)
        eta = oracle.predictor(params, rows) + v
        if response == "rating":
            values.append(special.expit(eta - params["threshold[good|best]"]))
        else:
            values.append(np.exp(eta) * special.expit(-oracle.predictor(params, rows, "zero")))
    limits = results.get_prediction(rows, method="h", draws=1000).conf_int(0.2)
    limits = limits[:, -1] if response == "rating" else limits
    for limit, level in zip(limits.T[..., None], (0.1, 0.9), strict=True):
        below = (np.hstack(shares) * (np.hstack(values) < limit)).sum(axis=1)
        assert_allclose(below, level, atol=0.025)


def test_limits_are_the_same_whatever_other_rows_are_asked_for():
    results = fit("zip ~ x + (1|g)", family="poisson", zero_inflation="~ z")
    alone, among = (results.get_prediction(rows).summary_frame() for rows in (DATA[-2:], DATA))
    assert_allclose(alone, among[-2:])


def test_a_level_without_zeros_leaves_the_other_levels_their_errors():
    data = DATA.assign(y=DATA.zip + (DATA.t < 3), late=DATA.t >= 3)
    results = hglm.hglm("y ~ x", data, family="poisson", hurdle="~ late").fit()
    assert "there are no zeros in some of the rows" in oracle.notes(results)
    mean, positive = (results.get_prediction(data[-1:], w) for w in ("mean", "conditional"))
    share = (data.y[data.late] > 0).mean()
    variance = (positive.se / positive.predicted) ** 2 + (1 - share) / share / data.late.sum()
    assert mean.se / mean.predicted == pytest.approx(np.sqrt(variance), rel=0.01)
