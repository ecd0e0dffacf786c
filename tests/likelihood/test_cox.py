"""Survival likelihoods against PHReg, and against dense matrices of rows by event times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.numdiff import approx_hess

import hglm

KIDNEY = hglm.datasets.load("kidney")


def table(seed, n=240, groups=12, ticks=None, spread=0.8):
    rng = np.random.default_rng(seed)
    g, h, x = np.arange(n) % groups, rng.integers(2, size=n), rng.normal(size=n)
    z, s = rng.integers(2, size=n), rng.integers(3, size=n)
    eta = 0.5 * x + rng.normal(0, spread, groups)[g] + rng.normal(0, 0.7, groups)[g] * z + h - 0.5
    time, end = rng.exponential(size=n) / np.exp(eta), rng.uniform(0.2, 3, n)
    stop = np.minimum(time, end)
    stop = stop if ticks is None else np.ceil(stop * ticks).clip(max=6)
    start = rng.uniform(0, 0.9, n) * stop * (rng.random(n) < 0.5)
    columns = {"start": start, "stop": stop, "d": 1 * (time < end), "x": x, "z": z}
    return pd.DataFrame(columns | {"g": g, "h": h, "s": s})


@pytest.mark.parametrize("ticks", [None, 3])
@pytest.mark.parametrize("has_strata", [False, True])
@pytest.mark.parametrize("has_entry", [False, True])
def test_without_frailty_it_is_breslows_partial_likelihood(ticks, has_strata, has_entry):
    data = table(0, ticks=ticks)
    formula = f"Surv({'start, ' * has_entry}stop, d) ~ x + z" + " + strata(s)" * has_strata
    ours = hglm.hglm(formula, data, family="cox").fit()
    options = {"entry": data.start if has_entry else None, "strata": data.s if has_strata else None}
    theirs = PHReg(data.stop, data[["x", "z"]], data.d, ties="breslow", **options).fit()
    assert ours.method == "exact"
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-8)
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6)


@pytest.mark.parametrize("family", ["cox", "weibull"])
@pytest.mark.parametrize("random_dist", ["gamma", "normal"])
def test_splitting_rows_changes_nothing(family, random_dist):
    data, rng = table(1, ticks=4), np.random.default_rng(0)
    cut = data.start + rng.uniform(0.05, 0.95, len(data)) * (data.stop - data.start)
    cut = cut.where(~((data.start < 1) & (data.stop > 1)), 1)  # at an event time, too
    split = pd.concat([data.assign(stop=cut, d=0), data.assign(start=cut)]).sample(
        frac=1, random_state=0
    )
    formula = "Surv(start, stop, d) ~ x + strata(s) + (1|g)"
    fits = [
        hglm.hglm(formula, x, family=family, random_dist=random_dist).fit() for x in (data, split)
    ]
    new = pd.DataFrame({"x": [1], "s": [2], "g": [3]})
    for figure in (
        lambda fit: [fit.llf, fit.aic, fit.bic, *fit.params, *fit.bse],
        lambda fit: fit.ranef(method="wald")[["estimate", "se"]],
        lambda fit: fit.predict_survival(new, [1, 3]).iloc[:, 2:],
        lambda fit: fit.test_proportional_hazards(),
    ):
        assert_allclose(*map(figure, fits), rtol=1e-4, atol=1e-6)


def marginal(data, log_cumulative, log_hazard, eta, loadings, blocks, nodes):
    """ℓ by a Gauss–Hermite grid over each block's effects, whose loadings are (rows, effects)."""
    points, weights = special.roots_hermitenorm(nodes)
    total = data.d @ log_hazard
    for block in np.unique(blocks):
        rows = blocks == block
        own = loadings[rows][:, loadings[rows].any(axis=0)]
        index = np.indices((nodes,) * own.shape[1]).reshape(own.shape[1], -1)
        predictors = eta[rows, None] + own @ points[index]
        values = data.d[rows].to_numpy() @ predictors
        values -= np.exp(log_cumulative[rows]) @ np.exp(predictors)
        total += special.logsumexp(values + np.log(weights / weights.sum())[index].sum(axis=0))
    return total


def dummies(*columns):
    return pd.get_dummies(pd.MultiIndex.from_arrays(columns).to_flat_index()).to_numpy(float)


def slopes(data, params):
    variance, other, covariance = params
    root = np.linalg.cholesky([[variance, covariance], [covariance, other]])
    return np.column_stack([np.ones(len(data)), data.z]) @ root, data.g.to_numpy(), 40


def nested(data, params):
    outer, inner = np.sqrt(params)
    return (
        np.column_stack([np.full(len(data), outer), inner * dummies(data.h)]),
        data.g.to_numpy(),
        22,
    )


def crossed(data, params):
    parts = [root * dummies(data[name]) for root, name in zip(np.sqrt(params), "gh", strict=True)]
    return np.hstack(parts), np.zeros(len(data)), 17


@pytest.mark.parametrize(
    ("terms", "layout", "params", "n", "groups"),
    [
        ("(z|g)", slopes, [0.6, 0.4, -0.2], 48, 6),
        ("(1|g/h)", nested, [0.5, 0.3], 32, 4),
        ("(1|g) + (1|h)", crossed, [0.3, 0.2], 14, 2),
    ],
)
def test_normal_frailties_against_a_grid(terms, layout, params, n, groups):
    data = table(2, n, groups, ticks=1)
    start, stop, eta = data.start.to_numpy(), data.stop.to_numpy(), 0.4 * data.x.to_numpy()
    formula, given = f"Surv(start, stop, d) ~ x + {terms}", layout(data, params)

    weibull = np.log(stop**1.3 - start**1.3), np.log(1.3 * stop**0.3), eta - 0.5
    ours = hglm.hglm(formula, data, family="weibull").loglike([-0.5, 0.4, *params, 1.3])
    assert ours == pytest.approx(marginal(data, *weibull, *given), abs=5e-3)

    times, counts = np.unique(stop[data.d == 1], return_counts=True)
    at_risk, places = (start[:, None] < times) & (times <= stop[:, None]), stop[:, None] == times

    def deviance(a):
        return -marginal(data, np.log(at_risk @ np.exp(a) + 1e-300), places @ a, eta, *given)

    best = optimize.minimize(deviance, np.log(counts / at_risk.sum(axis=0)), tol=1e-3)
    ours = hglm.hglm(formula, data, family="cox").loglike([0.4, *params])
    assert ours == pytest.approx(counts @ (1 - np.log(counts)) - best.fun, abs=5e-3)


@pytest.fixture(scope="module")
def dense():
    """A gamma frailty fit, with the inverse information of (β, λ, a) by brute force."""
    data = table(4, 120, 15, ticks=4, spread=1.5)
    fit = hglm.hglm(
        "Surv(start, stop, d) ~ x + (1|g)", data, family="cox", random_dist="gamma"
    ).fit()
    assert fit.params.iloc[1] > 0.2
    baseline, (start, stop, d, x) = fit.baseline_hazard(), data.to_numpy().T[:4]
    times, members = baseline.time.to_numpy(), dummies(data.g).T
    at_risk, events = (start[:, None] < times) & (times <= stop[:, None]), members @ d

    def rates(values):
        return 1 / values[1] + members @ (np.exp(values[0] * x) * (at_risk @ np.exp(values[2:])))

    def loglike(values, gamma=0.0):
        shape, changes = 1 / values[1], gamma * np.outer(x, times)
        hazards = values[0] * x[:, None] + values[2:] + changes
        sums = shape + members @ (at_risk * np.exp(hazards)).sum(axis=1)
        groups = special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(shape)
        total = (groups - (shape + events) * np.log(sums)).sum()
        return total + hazards[(stop[:, None] == times) & (d[:, None] > 0)].sum()

    values = np.concatenate([fit.params, np.log(baseline.hazard)])
    return fit, values, loglike, rates, events


def gradient(function, values):
    steps = 1e-5 * np.eye(len(values))
    return np.array([function(values + step) - function(values - step) for step in steps]) / 2e-5


def test_errors_allow_for_the_baseline_and_the_variance(dense):
    fit, values, loglike, rates, events = dense
    assert np.abs(gradient(loglike, values)).max() < 1e-4
    covariance = np.linalg.inv(-approx_hess(values, loglike))
    assert_allclose(fit.cov_params(), covariance[:2, :2], rtol=2e-3)

    def modes(values):
        return np.log((1 / values[1] + events) / rates(values))

    def errors(function, given_theta):
        slopes = gradient(function, values)
        return np.sqrt(((covariance @ slopes) * slopes).sum(axis=0) + given_theta)

    def log_baseline(values):
        return np.log(np.cumsum(np.exp(values[2:])))

    variances, effects = 1 / (1 / values[1] + events), fit.ranef(method="wald")
    assert_allclose(effects.estimate, modes(values), atol=1e-6)
    assert_allclose(effects.se, errors(modes, variances), rtol=5e-3)
    difference = fit.delta_method(lambda params, v: v["g"].Intercept.mean())
    assert difference.se == pytest.approx(
        errors(lambda x: modes(x).mean(), variances.mean() / 15), rel=5e-3
    )

    baseline = fit.baseline_hazard()
    assert_allclose(baseline.se / baseline.cumulative_hazard, errors(log_baseline, 0), rtol=5e-3)

    def own(values):
        return np.exp(-np.exp(log_baseline(values) + 2 * values[0] + modes(values)[4]))

    def averaged(values):
        return (1 + values[1] * np.exp(log_baseline(values) + 2 * values[0])) ** (-1 / values[1])

    given = (own(values) * np.log(own(values))) ** 2 * variances[4]
    for function, variance in ((own, given), (averaged, 0)):
        curve = fit.predict_survival(
            {"x": [2], "g": [4]}, baseline.time, marginal=function is averaged
        )
        assert_allclose(curve.survival, function(values), atol=1e-6)
        assert_allclose(curve.se, errors(function, variance), rtol=1e-2)


def test_proportional_hazards_is_the_score_test_of_the_marginal_likelihood(dense):
    fit, values, loglike, *_ = dense

    def extended(values):
        return loglike(values[:-1], values[-1])

    score = gradient(extended, np.append(values, 0))
    statistic = score @ np.linalg.solve(-approx_hess(np.append(values, 0), extended, 1e-4), score)
    assert fit.test_proportional_hazards("identity").statistic["x"] == pytest.approx(
        statistic, rel=1e-2
    )


def test_h_confidence_is_that_of_the_partial_likelihood_over_all_the_effects():
    # Flat in σ, by importance sampling of the effects from their distribution
    data, rng = table(4, 40, 8), np.random.default_rng(0)
    fit = hglm.hglm("Surv(stop, d) ~ (1|g)", data, family="cox").fit()
    members, stop = dummies(data.g), data.stop.to_numpy()
    at_risk, events = (stop[data.d == 1, None] <= stop) @ members, data.d.to_numpy() @ members
    sigma = rng.uniform(0, 4, 400_000)
    v = sigma * rng.normal(size=(8, len(sigma)))
    logs = events @ v - np.log(at_risk @ np.exp(v)).sum(axis=0)
    weights = special.softmax(logs)
    joint = fit.h_confidence("c2")
    for what, draws in ("var(Intercept|g)", sigma**2), (("g", 0), v[0]), (("g", 5), v[5]):
        tails = [weights @ (draws < limit) for limit in joint.interval(what, 0.2)]
        assert_allclose(tails, [0.1, 0.9], atol=0.02)
    mean = joint.draws(4000).iloc[:, 1:].mean(axis=1)
    tails = [weights @ (v.mean(axis=0) < limit) for limit in mean.quantile([0.1, 0.9])]
    assert_allclose(tails, [0.1, 0.9], atol=0.025)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_units_of_time_and_origins_of_covariates_change_nothing(family):
    moved = KIDNEY.assign(time=KIDNEY.time * 86_400e3, sex=KIDNEY.sex + 2000)
    fits = [
        hglm.hglm("Surv(time, status) ~ sex + (1|id)", x, family=family).fit()
        for x in (KIDNEY, moved)
    ]
    frames = [fit.summary_frame().drop("Intercept", errors="ignore").iloc[:, 2:4] for fit in fits]
    assert_allclose(*frames, rtol=1e-4)
    curves = [
        fit.predict_survival(x[:1], x.time[1]) for fit, x in zip(fits, (KIDNEY, moved), strict=True)
    ]
    assert_allclose(*(curve.iloc[:, 2:] for curve in curves), rtol=1e-3)


@pytest.mark.parametrize("family", ["cox", "weibull"])
def test_frequency_weights_repeat_rows_and_offsets_fix_coefficients(family):
    data = KIDNEY.assign(w=1 + KIDNEY.age % 3)
    options = {"family": family, "random_dist": "gamma"}
    weighted = hglm.hglm(
        "Surv(time, status) ~ sex + (1|id)", data, freq_weights="w", **options
    ).fit()
    data = data.loc[data.index.repeat(data.w)].assign(
        known=lambda x: x.sex * weighted.params["sex"]
    )
    repeated = hglm.hglm("Surv(time, status) ~ sex + (1|id)", data, **options).fit()
    assert_allclose([weighted.bic, *weighted.bse], [repeated.bic, *repeated.bse], rtol=1e-4)
    fixed = hglm.hglm("Surv(time, status) ~ offset(known) + (1|id)", data, **options).fit()
    assert fixed.llf == pytest.approx(weighted.llf, abs=1e-6)


def test_many_strata_of_nested_groups_each_lose_a_level_to_the_baseline():
    data = table(5, 900, 90).assign(s=lambda x: x.g // 3)
    fit = hglm.hglm(
        "Surv(stop, d) ~ strata(s) + (1|g)", data, family="cox", random_dist="gamma"
    ).fit()
    effects, members, stop = fit.ranef(method="plugin"), dummies(data.g), data.stop.to_numpy()
    is_event, s = data.d.to_numpy() > 0, data.s.to_numpy()
    shares = (
        ((stop[is_event, None] <= stop) & (s[is_event, None] == s))
        @ members
        * np.exp(effects.estimate.to_numpy())
    )
    shares /= shares.sum(axis=1, keepdims=True)
    prior = np.exp(effects.estimate) / fit.params.iloc[0]
    information = np.diag(shares.sum(axis=0) + prior) - shares.T @ shares
    slopes = fit._fit.posterior.slopes(fit._fit.posterior.effects(0))
    wald = fit.ranef(method="wald").se ** 2 - fit._wald.propagate(slopes)
    assert_allclose(wald, np.diag(np.linalg.inv(information)), rtol=2e-2)
