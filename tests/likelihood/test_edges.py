"""Links whose range has an edge, against integrals that stop at it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import hglm
from hglm.errors import ConvergenceWarning, ModelError
from tests.likelihood import oracle

pytestmark = pytest.mark.filterwarnings("error")

LINKS = {"poisson": "identity", "binomial": "log"}


def table(family):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(30), 6)
    x, v = rng.uniform(size=180), rng.normal(size=30)[g]
    if family == "poisson":
        y = rng.poisson(np.maximum(1.2 + x + 1.2 * v, 0.01))
    else:
        y = rng.binomial(1, np.minimum(np.exp(-0.7 + 0.3 * x + 0.6 * v), 1))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def on_a_grid(family, data, params):
    """Give each group's points from its edge inwards, and the logs of their masses."""
    y, x = (data[name].to_numpy().reshape(30, -1, 1) for name in "yx")
    eta, inward = params[0] + params[1] * x, 1 if family == "poisson" else -1
    points, weights = special.roots_legendre(200)
    v = inward * (5 * (points + 1) - (inward * eta).min(axis=1))
    rows = oracle.log_response(family, LINKS[family], y, eta + v[:, None], trials=1).sum(axis=1)
    return v, rows + stats.norm.logpdf(v, 0, np.sqrt(params[2])) + np.log(5 * weights)


@pytest.fixture(scope="module", params=LINKS)
def fitted(request):
    family = request.param
    data = table(family)
    return family, data, hglm.hglm("y ~ x + (1|g)", data, family=family, link=LINKS[family]).fit()


def test_the_fit_is_the_maximum_although_modes_lie_on_the_edge(fitted):
    family, data, fit = fitted
    params, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    v, logs = on_a_grid(family, data, params)
    densities = logs - np.log(special.roots_legendre(200)[1])
    assert (densities.argmax(axis=1) == 0).sum() >= 2

    def truth(params):
        return special.logsumexp(on_a_grid(family, data, params)[1], axis=1).sum()

    assert fit.converged
    assert fit.llf == pytest.approx(truth(params), abs=0.005)
    options = {"initial_simplex": params + np.vstack([0 * errors, np.diag(0.2 * errors)])}
    best = optimize.minimize(lambda x: -truth(x), params, method="Nelder-Mead", options=options)
    assert_allclose((params - best.x) / errors, 0, atol=0.02)
    if family == "binomial":  # the slope is held at zero, where ℓ has a corner
        assert abs(params[1]) < 1e-4
    else:
        covariance = np.linalg.inv(-oracle.hessian(truth, params, 0.02 * errors))
        assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.02)

    means = (special.softmax(logs, axis=1) * v).sum(axis=1)
    assert_allclose(fit.random_effects["g"].iloc[:, 0], means, atol=0.005)


def test_the_summary_says_what_the_edge_has_done(fitted):
    text = " ".join(str(fitted[2].summary()).split())
    assert "predicted effects are means" in text
    assert ("at a corner" in text) == (fitted[0] == "binomial")


@pytest.mark.slow
def test_reml_at_a_corner_is_not_to_be_used():
    model = hglm.hglm("y ~ x + (1|g)", table("binomial"), family="binomial", link="log")
    with pytest.warns(ConvergenceWarning, match="reml=False"):
        assert not model.fit(reml=True).converged


@pytest.mark.parametrize("fitted", ["poisson"], indirect=True)
def test_an_effect_has_default_limits_and_no_profile(fitted):
    effects = fitted[2].ranef()
    assert (
        (effects["lower"] < effects["estimate"]) & (effects["estimate"] < effects["upper"])
    ).all()
    with pytest.raises(ModelError, match="edge of the link's range"):
        fitted[2].ranef(method="profile")


def test_a_saved_fit_gives_the_same_effects(fitted, tmp_path):
    fitted[2].save(tmp_path / "fit")
    again = hglm.load(tmp_path / "fit").ranef(method="plugin")
    assert_allclose(
        *(x[["lower", "upper"]] for x in (again, fitted[2].ranef(method="plugin"))), atol=1e-4
    )
