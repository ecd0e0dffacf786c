"""Double HGLMs: random terms in the scale, against a grid over both effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import hglm

SLEEP = hglm.datasets.load("sleepstudy")
DENSITIES = {
    "gaussian": lambda y, eta, phi: stats.norm.logpdf(y, eta, np.sqrt(phi)),
    "gamma": lambda y, eta, phi: stats.gamma.logpdf(y, 1 / phi, scale=np.exp(eta) * phi),
    "negativebinomial": lambda y, eta, phi: stats.nbinom.logpmf(
        y, 1 / phi, 1 / (1 + phi * np.exp(eta))
    ),
    "student_t": lambda y, eta, phi: stats.t.logpdf(y, 5, eta, np.sqrt(phi)),
    "beta": lambda y, eta, phi: stats.beta.logpdf(
        y, special.expit(eta) / phi, special.expit(-eta) / phi
    ),
}


def table(family):
    rng, g = np.random.default_rng(0), np.arange(96) % 8
    eta, phi = 1 + rng.normal(0, 0.6, 8)[g], np.exp(-2 + rng.normal(size=8))[g]
    amounts = rng.gamma(1 / phi, phi * np.exp(eta))
    draws = {
        "gamma": amounts,
        "negativebinomial": rng.poisson(4 * amounts),
        "beta": amounts / (1 + amounts),
    }
    return pd.DataFrame(
        {"y": draws.get(family, eta + np.sqrt(phi) * rng.standard_t(5, 96)), "g": g}
    )


def grid(density, y, params):
    """Give the points of both effects of one group, and ℓe times the area of each cell."""
    z = np.linspace(-6, 6, 161)
    first, second = np.sqrt(params[1]) * z[:, None], np.sqrt(params[2]) * z
    logs = density(y[:, None, None], params[0] + first, np.exp(params[3] + second)).sum(axis=0)
    return second, logs + np.add.outer(*[stats.norm.logpdf(z) + np.log(z[1] - z[0])] * 2)


@pytest.mark.parametrize("family", DENSITIES)
def test_the_likelihood_and_the_score_of_each_family(family):
    data, params = table(family), [1.5, 0.4, 0.7, -1.7] + [5] * (family == "student_t")
    model = hglm.hglm("y ~ 1 + (1|g)", data, family=family, dispersion="~ 1 + (1|g)")
    parts = (grid(DENSITIES[family], y.to_numpy(), params)[1] for _, y in data.groupby("g").y)
    assert model.loglike(params) == pytest.approx(sum(map(special.logsumexp, parts)), abs=1e-4)

    # Laplace's score takes every third derivative of the density.
    problem = model._problem.fresh()
    laplace = problem.likelihood(hglm.likelihood.problem.Recipe("laplace"))
    theta, steps = model._working(params)[:, None], 1e-4 * np.eye(len(params))
    slopes = (laplace.evaluate(theta + steps)[0] - laplace.evaluate(theta - steps)[0]) / 2e-4
    assert_allclose(laplace.evaluate(theta)[1][:, 0], slopes, rtol=1e-4, atol=1e-4)


def test_the_erratic_subjects_of_the_sleep_study():
    fit = hglm.hglm("Reaction ~ Days + (1|Subject)", SLEEP, dispersion="~ 1 + (1|Subject)").fit()
    assert (fit.method, list(fit.cov_re)) == ("ela", ["Subject", "log_scale:Subject"])
    assert fit.llf == pytest.approx(-885.259403, abs=5e-3)  # by a fine grid
    assert_allclose(fit.params, [252.6849, 10.10672, 1298.291, 0.581509, 6.577627], rtol=2e-3)
    effects = fit.ranef("log_scale:Subject", method="plugin").set_index("level")
    rows, (intercept, slope, *rest) = SLEEP.query("Subject == 332"), fit.params
    values, logs = grid(
        DENSITIES["gaussian"], (rows.Reaction - slope * rows.Days).to_numpy(), [intercept, *rest]
    )
    mass = special.softmax(logs).sum(axis=0)
    tails = np.interp(
        effects.loc[332, ["lower", "upper"]].astype(float), values, mass.cumsum() - mass / 2
    )
    assert_allclose(tails, [0.025, 0.975], atol=0.004)
    plain = hglm.hglm("Reaction ~ Days + (1|Subject)", SLEEP).fit()
    assert hglm.anova(plain, fit).reference.iloc[1] == "0.5 chi2(0) + 0.5 chi2(1)"


def test_an_inverse_gamma_scale_for_each_group_gives_a_multivariate_t():
    data = table("gaussian")
    model = hglm.hglm("y ~ 1", data, dispersion="~ 1 + (1|g)", random_dist="inverse_gamma")
    df, shape = 2 * (1 + 1 / 0.5), np.exp(-1) / (1 + 0.5) * np.eye(12)
    expected = sum(
        stats.multivariate_t.logpdf(y - 1, shape=shape, df=df) for _, y in data.groupby("g").y
    )
    assert model.loglike([1, 0.5, -1]) == pytest.approx(expected, abs=1e-5)
