"""What makes h a likelihood, through the model's public methods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import hglm
from tests.likelihood import oracle
from tests.likelihood.oracle import ONE_INTERCEPT


def one_intercept(family, link, effect, fixed="x", **layout):
    data = oracle.simulate(family, link, **layout)
    formula = f"{oracle.response(family)} ~ {fixed} + (1|g)"
    return hglm.hglm(formula, data, family=family, link=link, random_dist=effect), data


def flatten(effects):
    return np.concatenate([table.to_numpy().ravel() for table in effects.values()])


@pytest.mark.parametrize("kind", ONE_INTERCEPT[:2], ids=str)
def test_joint_maximiser_of_h_is_the_mle_and_that_of_the_extended_likelihood_is_not(kind):
    model, data = one_intercept(*kind, "1", groups=4, size=5, intercept=1.5, spread=1, seed=2)
    fit = model.fit()
    size = len(fit.params)

    def maximise(function):
        def loss(free):
            return -function(np.append(free[0], np.exp(free[1:size])), free[size:])

        v = fit.random_effects["g"]["Intercept"]
        start = np.concatenate([[fit.params.iloc[0] + 0.2], np.zeros(size - 1), 0.8 * v])
        best = optimize.minimize(loss, start, method="BFGS", options={"gtol": 1e-4}).x
        return np.append(best[0], np.exp(best[1:size])), best[size:]

    def extended(params, v):
        rows = oracle.log_response(*kind[:2], data.y, params[0] + v[data.g], params[-1])
        return rows.sum() + oracle.log_effect(kind[2], v, params[1]).sum()

    params, v = maximise(model.hloglike)
    assert_allclose(params, fit.params, rtol=1e-3)
    assert_allclose(v, flatten(fit.random_effects), atol=1e-3)
    assert model.loglike(params) == pytest.approx(fit.llf, abs=1e-6)
    assert_allclose(oracle.gradient(model.loglike, fit.params.to_numpy()), 0, atol=1e-4)

    params, _ = maximise(extended)
    assert params[1] < 0.99 * fit.params.iloc[1]
    assert model.loglike(params) < fit.llf - 1e-4


@pytest.mark.parametrize("kind", ONE_INTERCEPT, ids=str)
def test_h_is_the_extended_likelihood_plus_a_and_peaks_at_the_marginal(kind):
    model, data = one_intercept(*kind, groups=4)
    params = [0.2, 0.4, 0.6] + [0.5] * (kind[0] in oracle.HAS_SCALE)
    eta = 0.2 + 0.4 * data.x

    def extended(v):
        rows = oracle.log_response(*kind[:2], data.y, eta + v[data.g], 0.5)
        return rows.sum() + oracle.log_effect(kind[2], v, 0.6).sum()

    v = np.array([0.3, -0.8, 0.1, 1.2])
    expected = extended(v) + model.modification(params)
    assert model.hloglike(params, v) == pytest.approx(expected, abs=1e-8)
    mode = optimize.minimize(lambda v: -extended(v), np.zeros(4)).x
    marginal = oracle.marginal(*kind, data.y, eta, data.g, 0.6, 0.5)
    assert model.hloglike(params, mode) == pytest.approx(marginal, abs=1e-6)


def test_modification_of_the_linear_model_has_its_closed_form():
    (model, _), n, m = one_intercept(*ONE_INTERCEPT[0], groups=7, size=4), 7, 4
    lam, phi = 0.7, 1.3
    expected = -n / 2 * np.log((phi + m * lam) / (lam * phi)) + n / 2 * np.log(2 * np.pi)
    assert model.modification([0.1, 0.2, lam, phi]) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("lam", [1e-3, 0.7, 40])
def test_modification_of_the_poisson_gamma_model_has_its_closed_form(lam):
    model, data = one_intercept(*ONE_INTERCEPT[1])
    shapes = data.groupby("g").y.sum() + 1 / lam
    expected = np.sum(shapes + special.gammaln(shapes) - shapes * np.log(shapes))
    assert model.modification([0.1, 0.2, lam]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("m", [2, 7])
def test_inverse_information_for_two_groups_is_the_covariance_of_the_errors(m):
    model, _ = one_intercept(*ONE_INTERCEPT[0], "1", groups=2, size=m)
    information = model.h_information([0.4, 1, 1], [0.3, -0.5])
    kept = ["Intercept", "g[0]", "g[1]"]  # the two variances are known
    own, shared = (m + 2) / (2 * m + 2), m / (2 * m + 2)
    expected = [[(m + 1) / (2 * m), -0.5, -0.5], [-0.5, own, shared], [-0.5, shared, own]]
    assert_allclose(np.linalg.inv(information.loc[kept, kept]), expected, atol=1e-7)


@pytest.mark.parametrize(("effect", "lam"), [("normal", 2.0), ("beta", 0.2)])
def test_bartlett_identities(effect, lam):
    """E S = 0 and E SS′ = E I for h − a, by a sum over y and the trapezoid rule over v."""
    params, axis = np.array([0.3, lam]), np.linspace(-9, 9, 25)
    score, square, information = np.zeros(3), np.zeros((3, 3)), np.zeros((3, 3))
    for y in range(3):
        data = pd.DataFrame({"y": [y, y], "g": [0, 1]})  # two copies of one group
        formula = "cbind(y, 2 - y) ~ 1 + (1|g)"
        model = hglm.hglm(formula, data, family="binomial", random_dist=effect)

        def log_density(point, y=y):
            v = axis + point[2]
            rows = oracle.log_response("binomial", "logit", y, point[0] + v, trials=2)
            return rows + oracle.log_effect(effect, v, point[1])

        weights = np.exp(log_density(np.append(params, 0))) * (axis[1] - axis[0])
        scores = oracle.gradient(log_density, np.append(params, 0))
        score += weights @ scores
        square += scores.T * weights @ scores
        information[:2, :2] += weights.sum() * oracle.hessian(model.modification, params, 1e-4) / 2
        for v, weight in zip(axis, weights, strict=True):
            both = model.h_information(params, [v, v]).to_numpy()[:3, :3]
            information += weight * both / [[2, 2, 1], [2, 2, 1], [1, 1, 1]]
    assert_allclose(score, 0, atol=1e-5)
    assert_allclose(square, information, rtol=1e-4, atol=1e-4)


INFORMATION = {
    "slopes": ("gaussian", "(x|g)", {"var_weights": "w"}, [0.6, 0.4, 0.1, 0.5]),
    "crossed": ("gaussian", "(1|g) + (1|h)", {"dispersion": "~ x"}, [0.6, 0.4, -0.3, 0.2]),
    "ar1": ("gaussian", "ar1(time)", {}, [0.6, 0.4, 0.5]),
    "conjugate": ("gamma", "(1|g)", {"random_dist": "inverse_gamma"}, [0.6, 0.4]),
    "variance model": (
        "poisson",
        "(1|g)",
        {"random_dist": "gamma", "random_dispersion": {"g": "~ z"}},
        [-0.5, 0.3],
    ),
    "quadrature": ("negativebinomial", "(1|g)", {"random_dist": "beta"}, [0.2, 0.4]),
}


@pytest.mark.parametrize("case", INFORMATION.values(), ids=list(INFORMATION))
def test_h_information_is_minus_the_hessian_of_h(case):
    family, terms, options, dispersions = case
    data = oracle.simulate(family, groups=3, size=4).assign(h=lambda table: table.time % 2)
    model = hglm.hglm(f"y ~ x + {terms}", data, family=family, **options)
    params, rng = np.array([0.3, 0.2, *dispersions]), np.random.default_rng(0)
    size = len(params)
    v = rng.normal(
        0, 0.5, sum(len(g.levels) * len(g.columns.names) for g in model._problem.design.groupings)
    )
    point, information = np.append(params, v), model.h_information(params, v).to_numpy()
    assert_allclose(information, information.T, atol=1e-12)
    for direction in rng.normal(size=(6, len(point))):

        def along(step, direction=direction):
            moved = point + step * direction
            return model.hloglike(moved[:size], moved[size:])

        expected = -oracle.hessian(along, np.zeros(1), 3e-4)[0, 0]
        assert direction @ information @ direction == pytest.approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("kind", ONE_INTERCEPT[1:], ids=str)
def test_inverse_h_information_gives_the_errors_of_the_fit(kind):
    model, _ = one_intercept(*kind, groups=15, intercept=1)
    fit = model.fit()
    assert model.hloglike(fit.params, fit.random_effects) == pytest.approx(fit.llf, abs=1e-4)
    information = model.h_information(fit.params, fit.random_effects)
    expected = np.append(fit.bse, fit.ranef("g", method="wald")["se"])
    assert_allclose(np.sqrt(np.diag(np.linalg.inv(information))), expected, rtol=2e-3)
