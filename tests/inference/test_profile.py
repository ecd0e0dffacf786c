from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from scipy.interpolate import CubicSpline

import hglm
from hglm.design import NewGrouping
from hglm.errors import ApproximationWarning, ConvergenceWarning, ModelError
from hglm.inference.profile import intervals
from hglm.inference.profile.limits import profile_limits
from hglm.numerics.chains import Peak
from hglm.numerics.optimize import Objective

CUTOFF = stats.chi2.ppf(0.95, 1) / 2
EPILEPSY = "y ~ lbase*trt + lage + V4 + (1|subject)"


def fit(formula, table, method="auto", reml=False, **model):
    data = hglm.datasets.load(table) if isinstance(table, str) else table
    return hglm.hglm(formula, data, **model).fit(method, reml, progress=False)


def counts(groups=6, size=4, seed=3):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    return pd.DataFrame({"g": g, "y": rng.poisson(3 * rng.gamma(2, 0.5, groups)[g])})


def highest(function, start):
    options = {"xatol": 1e-2, "fatol": 1e-5, "maxfev": 5000}
    found = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", options=options)
    return -found.fun, found.x


def value_at(results, targets, depth, grouping=None):
    """Where the first target's profile h-likelihood has fallen by depth²/2."""
    targets = targets if grouping is None else replace(targets, groupings={0: grouping})
    densities, places = results._profile._densities(results._fit.posterior, targets)
    return densities.at_depths(np.array([[depth]]))[places[0], 0]


def normalised_quantiles(grid, heights):
    fine = np.linspace(grid[0], grid[-1], 4001)
    density = np.exp(CubicSpline(grid, heights - np.max(heights))(fine))
    cdf = integrate.cumulative_trapezoid(density, fine, initial=0)
    return np.interp([0.025, 0.975], cdf / cdf[-1], fine)


# lme4 1.1-31, confint(fit, method="profile"), with standard deviations in place of variances.
LME4 = {
    "slopes": (
        ("Reaction ~ Days + (Days|Subject)", "sleepstudy", {}),
        {
            "Intercept": (237.68070, 265.12951),
            "Days": (7.3586533, 13.575919),
            "var(Intercept|Subject)": (14.381481, 37.716019),
            "var(Days|Subject)": (3.8011648, 8.7533667),
            "scale": (22.898266, 28.857997),
        },
    ),
    "crossed": (
        ("diameter ~ 1 + (1|plate) + (1|sample)", "penicillin", {}),
        {
            "Intercept": (21.266627, 24.677818),
            "var(Intercept|plate)": (0.63356597, 1.1821040),
            "var(Intercept|sample)": (1.0957894, 3.5562918),
            "scale": (0.48584540, 0.62945348),
        },
    ),
    "boundary": (
        ("Yield ~ 1 + (1|Batch)", "dyestuff2", {}),
        {
            "Intercept": (4.3121002, 7.0190923),
            "var(Intercept|Batch)": (0, 2.0840435),
            "scale": (2.8928310, 4.8158326),
        },
    ),
    "laplace": (
        (
            "cbind(incidence, size - incidence) ~ C(period) + (1|herd)",
            "cbpp",
            {"family": "binomial", "method": "laplace"},
        ),
        {
            "Intercept": (-1.9011561, -0.94779455),
            "C(period)[T.4]": (-2.5006007, -0.80083105),
            "var(Intercept|herd)": (0.34609447, 1.0998817),
        },
    ),
}


@pytest.mark.parametrize("case", LME4)
def test_limits_match_lme4(case):
    (formula, table, options), expected = LME4[case]
    limits = fit(formula, table, **options).conf_int(method="profile")
    for name, reference in expected.items():
        ours = limits.loc[name].to_numpy()
        ours = np.sqrt(ours) if name.startswith(("var", "scale")) else ours
        np.testing.assert_allclose(ours, reference, rtol=3e-4)  # lme4 interpolates by splines


@pytest.mark.parametrize(
    ("formula", "table", "options", "name"),
    [
        ("Yield ~ 1 + (1|Batch)", "dyestuff2", {}, "Intercept"),
        ("Reaction ~ 1 + (Days|Subject)", "sleepstudy", {}, "cov(Intercept,Days|Subject)"),
        ("Reaction ~ 1 + ar1(Days|Subject)", "sleepstudy", {}, "rho(Subject)"),
        ("Reaction ~ 1 + (1|Subject)", "sleepstudy", {"dispersion": "~ Days"}, "log_scale[Days]"),
        ("y ~ 1 + (1|g)", counts(), {"family": "poisson"}, "var(Intercept|g)"),
    ],
)
def test_the_likelihood_has_fallen_enough_at_each_limit(formula, table, options, name):
    results = fit(formula, table, **options)
    place = results.params.index.get_loc(name)
    others, steps = (
        results.params.drop(name).to_numpy(),
        results.bse.drop(name).fillna(1).to_numpy(),
    )
    is_positive = results.params.drop(name).index.str.match("var|scale$")
    for limit in results.conf_int(method="profile").loc[name]:

        def loglike(x, limit=limit):
            moved = np.where(
                is_positive, (np.sqrt(np.abs(others)) + x * np.sqrt(steps)) ** 2, others + steps * x
            )
            try:
                return results.model.loglike(np.insert(moved, place, limit))
            except ModelError:
                return -1e10

        best, _ = highest(loglike, np.full(len(others), 0.5))
        assert results.llf - best == pytest.approx(CUTOFF, abs=2e-3)


def test_reml_profiles_the_restricted_likelihood():
    data = hglm.datasets.load("sleepstudy")
    limits = fit("Reaction ~ Days + (1|Subject)", data, reml=True).conf_int(method="profile")
    y, x = data["Reaction"].to_numpy(), np.column_stack([np.ones(180), data["Days"]])
    same = (data["Subject"].to_numpy()[:, None] == data["Subject"].to_numpy()).astype(float)

    def adjusted(variance, scale, slope=None):
        inverse = np.linalg.inv(variance * same + scale * np.eye(180))
        free, rest = (x, y) if slope is None else (x[:, :1], y - slope * x[:, 1])
        r = rest - free @ np.linalg.solve(free.T @ inverse @ free, free.T @ inverse @ rest)
        logdets = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(x.T @ inverse @ x)[1]
        return 0.5 * (logdets - r @ inverse @ r)

    top, at = highest(lambda t: adjusted(*np.exp(t)), [7.2, 6.9])
    variance, slope = limits.loc["var(Intercept|Subject)", 1], limits.loc["Days", 0]
    falls = [
        top - highest(lambda t: adjusted(variance, np.exp(t[0])), at[1:])[0],
        top - highest(lambda t: adjusted(*np.exp(t), slope), at)[0],
    ]
    np.testing.assert_allclose(falls, CUTOFF, atol=1e-3)


def test_reml_outside_the_linear_model_moves_the_variance_limits_up():
    ml, reml = (
        fit("y ~ 1 + (1|g)", counts(), reml=reml, family="poisson").conf_int(method="profile")
        for reml in (False, True)
    )
    assert (reml.iloc[1] > 1.1 * ml.iloc[1]).all()
    assert reml.iloc[0, 0] < ml.iloc[0, 0] < ml.iloc[0, 1] < reml.iloc[0, 1]


def test_separation_has_one_finite_limit_and_no_density():
    data = pd.DataFrame({"s": [0] * 10 + [1] * 6, "y": [0, 1] * 5 + [1] * 6})
    with pytest.warns(ConvergenceWarning):
        results = fit("y ~ s", data, family="binomial")
    lower, upper = results.conf_int(method="profile").loc["s"]
    best, _ = highest(lambda x: results.model.loglike([x[0], lower]), [0.1])
    assert upper == np.inf
    assert 10 * np.log(0.5) - best == pytest.approx(CUTOFF, abs=1e-3)
    with pytest.raises(ModelError, match="normalised"):
        results.get_prediction(data.tail(1), method="profile").summary_frame()


@pytest.mark.parametrize("seed", range(4))
def test_singular_covariances_have_limits_around_the_estimate(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(48) // 6, "x": rng.normal(size=48)})
    results = fit("y ~ x + (x|g)", data.assign(y=rng.normal(size=48)))
    limits = results.conf_int(method="profile")
    assert ((limits[0] <= results.params) & (results.params < limits[1])).all()


def test_a_profile_that_meets_a_wall_says_so():
    class Walled(Objective):
        def evaluate(self, theta, *, score=True):
            return np.where(theta[0] < 1, -0.5 * theta[0] ** 2, -np.inf), -theta

    peak = Peak(np.zeros(1), 0.0, np.eye(1), np.zeros(1, bool), 0.0)
    signs = np.array([-1.0, 1.0])

    def coordinate(theta, chains):
        return signs[chains] * theta[0], signs[None, chains]

    with pytest.warns(ApproximationWarning, match="could not be followed"):
        limits, _ = profile_limits(Walled(), peak, coordinate, np.full(2, np.inf), 0.05, "aa")
    np.testing.assert_allclose(limits, [stats.norm.ppf(0.975), np.nan], atol=1e-4)


def test_the_mean_of_a_normal_sample_has_the_t_interval():
    y = np.random.default_rng(0).normal(size=6)
    frame = fit("y ~ 1", pd.DataFrame({"y": y})).get_prediction(method="profile").summary_frame()
    expected = stats.t.interval(0.95, 5, y.mean(), stats.sem(y))
    np.testing.assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]].iloc[0], expected, 2e-3)
    assert frame["mean_se"].iloc[0] == pytest.approx(stats.sem(y) * np.sqrt(5 / 3), rel=0.02)


def test_a_future_exponential_value_has_the_exact_interval():
    y = np.random.default_rng(0).exponential(size=8)
    results = fit("y ~ 1", pd.DataFrame({"y": y}), family="exponential")
    frame = results.get_prediction(method="profile").summary_frame()
    expected = y.sum() * (np.array([0.975, 0.025]) ** (-1 / 8) - 1)
    np.testing.assert_allclose(frame[["obs_ci_lower", "obs_ci_upper"]].iloc[0], expected, 2e-3)


@pytest.mark.parametrize("depth", [-2.6, 1.5])
def test_an_effect_matches_a_general_optimiser_on_the_h_likelihood(depth):
    results = fit("y ~ 1 + (1|g)", counts(), family="poisson", random_dist="gamma")
    t = value_at(results, results._fit.posterior.effects(0), depth)
    v = results.random_effects["g"].to_numpy().ravel()
    start = np.r_[results.params.iloc[0], np.log(results.params.iloc[1]), v[1:]]

    def fall(x):
        return results.llf - results.model.hloglike([x[0], np.exp(x[1])], np.r_[t, x[2:]])

    least = optimize.minimize(fall, start, bounds=[(-9, 9)] * len(start), tol=1e-7).fun
    assert np.sqrt(2 * least) == pytest.approx(abs(depth), abs=5e-3)


def test_an_effect_at_a_variance_of_zero_matches_the_closed_form():
    data = hglm.datasets.load("dyestuff2")
    row = fit("Yield ~ 1 + (1|Batch)", data).ranef(method="profile").iloc[0]
    y = data["Yield"].to_numpy().reshape(6, 5)
    means, within = y.mean(axis=1), 5 * y.var(axis=1).sum()

    def h(x, t):
        mu, variance, scale = x[0], x[1] ** 2, np.exp(x[2])
        total = variance + scale / 5
        loglike = (
            24 * np.log(scale) + within / scale + np.sum(np.log(total) + (means - mu) ** 2 / total)
        )
        share = variance / total
        return -0.5 * (loglike + (t - share * (means[0] - mu)) ** 2 / (share * scale / 5))

    grid = 0.1 * np.sinh(np.linspace(-5.3, 5.3, 40))
    heights = np.array([highest(lambda x, t=t: h(x, t), [5.6, 1, 2.6])[0] for t in grid])
    expected = normalised_quantiles(grid, heights)
    np.testing.assert_allclose(row[["lower", "upper"]].astype(float), expected, rtol=5e-3)


@pytest.mark.parametrize("depth", [-2.6, 1.5])
def test_a_new_group_matches_the_closed_form(depth):
    results = fit("y ~ 1 + (1|g)", counts(12), family="poisson", random_dist="inverse_gamma")
    new = NewGrouping(np.array([-1]), np.array([0]), np.ones((1, 1)))
    t = value_at(results, results._fit.posterior.rows().subset(slice(1)), depth, new)

    def fall(x):
        lam, v = np.exp(x[1]), t - x[0]
        own = (1 + 1 / lam) * (v + np.log1p(lam) - 1) + np.exp(-v) / lam
        return results.llf - results.model.loglike([x[0], lam]) + own

    least = optimize.minimize(fall, [1, -1], tol=1e-3).fun
    assert np.sqrt(2 * least) == pytest.approx(abs(depth), abs=5e-3)


@pytest.mark.parametrize("one_point", [1e9, 0])
def test_shared_profiles_agree_with_separate_ones(monkeypatch, one_point):
    exact = fit(EPILEPSY, "epilepsy", family="poisson").ranef(method="profile")
    monkeypatch.setattr(intervals, "_EXACT_WORK", 1000)
    monkeypatch.setattr(intervals, "_ONE_POINT", one_point)
    shared = fit(EPILEPSY, "epilepsy", family="poisson").ranef(method="profile")
    errors = (shared[["lower", "upper"]] - exact[["lower", "upper"]]).abs().max(axis=1)
    assert 0 < (2 * errors / (exact["upper"] - exact["lower"])).max() < intervals._SHARED_AIM


def test_heavy_tails_warn():
    def limits(successes):
        data = pd.DataFrame({"g": list("abc"), "y": successes})
        results = fit("cbind(y, 20 - y) ~ 1 + (1|g)", data, family="binomial")
        return results.ranef(method="profile")[["lower", "upper"]].abs().to_numpy()

    assert limits([3, 10, 16]).max() < 6
    with pytest.warns(ApproximationWarning, match="heavy tails"):
        limits([0, 3, 5])


@pytest.mark.parametrize("one_point", [1e9, 0])
def test_poor_shared_profiles_warn(monkeypatch, one_point):
    monkeypatch.setattr(intervals, "_ONE_POINT", one_point)
    monkeypatch.setattr(intervals, "_EXACT_WORK", 1)
    results = fit("y ~ 1 + (1|g)", counts(), family="poisson", random_dist="gamma")
    with pytest.warns(ApproximationWarning, match="share their search"):
        results.ranef(method="profile")
