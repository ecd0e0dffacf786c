import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hglm
from hglm.errors import ApproximationWarning, ConvergenceWarning, ModelError
from hglm.inference.profile.limits import profile_limits
from hglm.numerics.optimize import Objective
from hglm.numerics.penalty import Peak
from tests.inference.profile.fits import counts, fit, highest

CUTOFF = stats.chi2.ppf(0.95, 1) / 2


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

    def coordinate(theta, searches):
        return signs[searches] * theta[0], signs[None, searches]

    with pytest.warns(ApproximationWarning, match="could not be followed"):
        limits, _ = profile_limits(Walled(), peak, coordinate, np.full(2, np.inf), 0.05, "aa")
    np.testing.assert_allclose(limits, [stats.norm.ppf(0.975), np.nan], atol=1e-4)
