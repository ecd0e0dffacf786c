"""REML outside the linear model, against the adjusted profile found by brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import hglm
from tests.likelihood import oracle

AXIS = np.linspace(-9, 6, 121)


def adjusted_profile(family, link, effect, data, beta, dispersions):
    """Give ℓ(β̂, τ) − ½ log |I_ββ / 2π| and β̂, by the trapezoid rule and Newton's method."""
    y, x = (data[name].to_numpy().reshape(data.g.nunique(), -1, 1) for name in "yx")
    prior = oracle.log_effect(effect, AXIS, dispersions[0]) + np.log(AXIS[1] - AXIS[0])

    def marginal(beta):
        rows = oracle.log_response(family, link, y, beta[0] + beta[1] * x + AXIS, dispersions[-1])
        return special.logsumexp(rows.sum(axis=1) + prior, axis=1).sum()

    for _ in range(3):
        beta = beta - np.linalg.solve(
            oracle.hessian(marginal, beta), oracle.gradient(marginal, beta)
        )
    information = -oracle.hessian(marginal, beta)
    return marginal(beta) - 0.5 * np.linalg.slogdet(information / (2 * np.pi))[1], beta


@pytest.mark.parametrize(
    "kind",
    [
        ("poisson", "log", "gamma"),
        ("binomial", "logit", "normal"),
        ("gamma", "log", "inverse_gamma"),
        ("negativebinomial", "log", "normal"),
    ],
    ids=str,
)
def test_reml_maximises_the_adjusted_profile(kind):
    family, link, effect = kind
    data = oracle.simulate(family, link, groups=8, size=5, intercept=1, spread=0.8, seed=2)
    data["x"] = 3 + 2 * data.x  # the volume of β depends on its units
    formula = f"{oracle.response(family)} ~ x + (1|g)"
    model = hglm.hglm(formula, data, family=family, random_dist=effect)
    fit = model.fit(reml=True)
    beta, dispersions, errors = fit.fe_params.to_numpy(), *np.array([fit.params, fit.bse])[:, 2:]

    def profile(at):
        return adjusted_profile(*kind, data, beta, at)[0]

    value, expected = adjusted_profile(*kind, data, beta, dispersions)
    assert fit.converged
    assert fit.llf == pytest.approx(value, abs=1e-3)
    assert_allclose((beta - expected) / fit.bse_fe, 0, atol=5e-3)
    assert_allclose(oracle.gradient(profile, dispersions, 0.01 * errors) * errors, 0, atol=5e-3)
    information = -oracle.hessian(profile, dispersions, 0.02 * errors)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.01)
    assert dispersions[0] > model.fit().params.iloc[2]


def test_reml_with_no_random_term_gives_the_unbiased_variance():
    data = oracle.simulate("gaussian", "identity")
    squares = np.polyfit(data.x, data.y, 1, full=True)[1][0]
    assert hglm.hglm("y ~ x", data).fit(reml=True).scale == pytest.approx(squares / (len(data) - 2))
