"""`loglike` against integrals taken by brute force."""

import numpy as np
import pytest
from scipy import integrate, special

import hglm
from tests.likelihood import oracle

EFFECTS = ("normal", "gamma", "inverse_gamma", "beta")
COUNTS_AND_SIZES = ("poisson", "negativebinomial", "gamma", "exponential", "inverse_gaussian")
WITHOUT_AN_EDGE = [
    ("gaussian", "identity"),
    ("gaussian", "log"),
    *(("binomial", link) for link in ("logit", "probit", "cloglog", "loglog", "cauchit")),
    *((family, "log") for family in COUNTS_AND_SIZES),
]
WITH_AN_EDGE = [
    ("poisson", "identity"),
    ("negativebinomial", "sqrt"),
    ("gamma", "inverse"),
    ("inverse_gaussian", "inverse_squared"),
]

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.ApproximationWarning")


def assert_marginal(family, link, effect, data, coefficients, lam, scale):
    formula = f"{oracle.response(family)} ~ x + (1|g)"
    model = hglm.hglm(formula, data, family=family, link=link, random_dist=effect)
    eta = coefficients[0] + coefficients[1] * data.x
    expected = oracle.marginal(family, link, effect, data.y, eta, data.g, lam, scale)
    found = model.loglike([*coefficients, lam] + [scale] * (family in oracle.HAS_SCALE))
    assert found == pytest.approx(expected, abs=1e-6), f"λ = {lam}"


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(("family", "link"), WITHOUT_AN_EDGE)
def test_one_intercept_from_tiny_to_huge_variances(family, link, effect):
    rng = np.random.default_rng([WITHOUT_AN_EDGE.index((family, link)), EFFECTS.index(effect)])
    # Under the log link, these likelihoods level off as the mean goes to one end of its range. The
    # integrand then has the effect's own tail, which for λ = 50 is past the reach of any rule.
    levels_off = link == "log" and family in ("gaussian", "inverse_gaussian")
    huge = 3 if levels_off and effect != "normal" else 50
    for lam in (1e-6, 10 ** rng.uniform(-2, 0.3), huge):
        data = oracle.simulate(family, link, groups=3, size=3, seed=rng.integers(1000))
        assert_marginal(family, link, effect, data, rng.normal(0, 0.5, 2), lam, rng.uniform(0.2, 1))


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize(("family", "link"), WITH_AN_EDGE)
def test_links_with_an_edge_far_from_the_effects(family, link, effect):
    data = oracle.simulate(family, link, groups=3, size=3, intercept=3, spread=0.2)
    for lam in (1e-6, 0.02):
        assert_marginal(family, link, effect, data, [3, 0.1], lam, 0.3)


@pytest.mark.parametrize("effect", EFFECTS)
def test_groups_of_all_failures_and_all_successes(effect):
    data = oracle.simulate("binomial", "logit", groups=3, size=4)
    data["y"] = np.select([data.g == 0, data.g == 1], [0, oracle.TRIALS], data.y)
    assert_marginal("binomial", "logit", effect, data, [0.3, 0.5], 20, None)


def test_an_integral_out_of_reach_says_so():
    data = oracle.simulate("inverse_gaussian", groups=3, size=3, seed=1)
    model = hglm.hglm("y ~ x + (1|g)", data, family="inverse_gaussian", random_dist="beta")
    with pytest.warns(hglm.errors.ApproximationWarning, match="integral over v"):
        model.loglike([0.5, 0.2, 50, 0.4])


def test_zero_variance_leaves_the_glm():
    data = oracle.simulate("poisson")
    expected = oracle.log_response("poisson", "log", data.y, 0.4 + 0.2 * data.x).sum()
    for effect in EFFECTS:
        model = hglm.hglm("y ~ x + (1|g)", data, family="poisson", random_dist=effect)
        assert model.loglike([0.4, 0.2, 0]) == pytest.approx(expected, abs=1e-8)


def test_correlated_slopes():
    data = oracle.simulate("binomial", "logit", groups=3, size=4)
    axis = np.linspace(-7, 7, 141)
    e = np.stack(np.meshgrid(axis, axis))
    v = np.tensordot(np.linalg.cholesky([[1.5, -0.6], [-0.6, 0.8]]), e, 1)
    expected = 0
    for _, rows in data.groupby("g"):
        x, y = (rows[name].to_numpy()[:, None, None] for name in "xy")
        logs = oracle.log_response("binomial", "logit", y, 0.2 + v[0] + (0.4 + v[1]) * x).sum(0)
        density = np.exp(logs + oracle.log_effect("normal", e, 1).sum(axis=0))
        expected += np.log(integrate.trapezoid(integrate.trapezoid(density, axis), axis))
    model = hglm.hglm(f"{oracle.response('binomial')} ~ x + (x|g)", data, family="binomial")
    assert model.loglike([0.2, 0.4, 1.5, 0.8, -0.6]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("outer", "inner"), [("normal", "normal"), ("gamma", "beta"), ("inverse_gamma", "gamma")]
)
def test_nested_effects(outer, inner):
    data, axis = oracle.simulate("poisson", groups=3, size=4), np.linspace(-14, 10, 161)
    spacing, expected = np.log(axis[1] - axis[0]), 0
    for _, group in data.groupby("g"):
        logs = oracle.log_effect(outer, axis, 0.5)
        for _, rows in group.groupby("k"):
            x, y = (rows[name].to_numpy()[:, None, None] for name in "xy")
            both = oracle.log_response("poisson", "log", y, 0.3 + 0.2 * x + axis[:, None] + axis)
            both = both.sum(axis=0) + oracle.log_effect(inner, axis, 0.3)
            logs = logs + special.logsumexp(both, axis=1) + spacing
        expected += special.logsumexp(logs) + spacing
    effects = {"g": outer, "k": inner}
    model = hglm.hglm("y ~ x + (1|g) + (1|k)", data, family="poisson", random_dist=effects)
    assert model.loglike([0.3, 0.2, 0.5, 0.3]) == pytest.approx(expected, abs=1e-6)


def test_crossed_effects_by_sampling():
    data = oracle.simulate("poisson", groups=5, size=3).assign(h=lambda table: table.time)
    points, weights = np.polynomial.hermite_e.hermegauss(20)
    log_weights = np.log(weights / weights.sum())
    grid = np.indices((20,) * 3).reshape(3, -1)
    axis = np.linspace(-4, 4, 41)
    logs = log_weights[grid].sum(axis=0)
    for _, rows in data.groupby("g"):
        eta = 0.3 + 0.2 * rows.x.to_numpy()[:, None] + np.sqrt(0.1) * points[grid[rows.h]]
        y = rows.y.to_numpy()[:, None, None]
        given = oracle.log_response("poisson", "log", y, eta[:, :, None] + axis).sum(axis=0)
        given += oracle.log_effect("normal", axis, 0.5) + np.log(axis[1] - axis[0])
        logs = logs + special.logsumexp(given, axis=1)
    model = hglm.hglm("y ~ x + (1|g) + (1|h)", data, family="poisson")
    assert model.loglike([0.3, 0.2, 0.5, 0.1]) == pytest.approx(special.logsumexp(logs), abs=3e-3)
