"""Fields against dense matrices, with correlations from Bessel's function."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, spatial, special, stats

import hglm
from hglm.covariance import matern
from hglm.errors import DataError, FormulaError
from hglm.likelihood import fields


def bessel(first, second, reach, nu):
    x = np.maximum(np.sqrt(2 * nu) * spatial.distance_matrix(first, second) / reach, 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def survey(nu, size=60, repeats=2, seed=0):
    """Sites in metres, far from the origin. The last five have no rows."""
    rng = np.random.default_rng(seed)
    sites = rng.uniform(0, 1000, (size + 5, 2)) + np.array([4e5, 5e6])
    root = np.linalg.cholesky(bessel(sites, sites, 250, nu) + 1e-9 * np.eye(size + 5))
    at = np.append(np.arange(size), rng.integers(size, size=size * (repeats - 1)))
    data = pd.DataFrame(sites[at], columns=["east", "north"]).assign(
        g=rng.integers(6, size=len(at))
    )
    eta = (root @ rng.normal(size=size + 5))[at]
    data = data.assign(w=rng.uniform(0.5, 2, len(at)), count=rng.poisson(np.exp(eta)))
    data["y"] = 3 + eta + rng.normal(0, 0.5, 6)[data.g] + rng.normal(0, 0.4 / np.sqrt(data.w))
    return data, pd.DataFrame(sites[size - 1 :], columns=["east", "north"])


@pytest.mark.parametrize("nu", matern.SMOOTHNESSES)
@pytest.mark.parametrize("has_groups", [False, True])
def test_the_maximum_and_the_kriging_of_a_gaussian_field(nu, has_groups):
    data, new = survey(nu)
    formula = f"y ~ matern(east, north, nu={nu})" + " + (1|g)" * has_groups
    fit, sites = hglm.hglm(formula, data, var_weights="w").fit(), data[["east", "north"]]

    def covariance(params):
        groups = params[3] * np.equal.outer(*[data.g.to_numpy()] * 2) * has_groups
        return (
            params[1] * bessel(sites, sites, params[2], nu) + groups + np.diag(params[-1] / data.w)
        )

    def loglike(params):
        return stats.multivariate_normal.logpdf(data.y - params[0], cov=covariance(params))

    params = fit.params.to_numpy()
    assert fit.llf == pytest.approx(loglike(params), abs=1e-5)
    assert (
        np.abs(optimize.approx_fprime(params, loglike, 1e-5 * fit.bse.to_numpy()) * fit.bse).max()
        < 2e-3
    )
    links = params[1] * bessel(sites, new, params[2], nu)
    weights = np.linalg.solve(covariance(params), links)
    prediction = fit.get_prediction(new.assign(g=-1), method="plugin")
    assert_allclose(
        prediction.predicted_mean, params[0] + (data.y - params[0]) @ weights, atol=1e-5
    )
    variances = params[1] - (links * weights).sum(axis=0) + params[3] * has_groups
    assert_allclose(prediction.se_mean**2, variances, rtol=1e-4)
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_a_poisson_field_is_that_of_its_known_covariance_at_one_range():
    data, _ = survey(1.5, 12)
    sites = data[["east", "north"]].drop_duplicates().sort_values("east")
    known = pd.DataFrame(bessel(sites, sites, 300, 1.5), sites.east, sites.east)
    other = hglm.hglm("count ~ (1|east)", data, family="poisson", random_cov={"east": known})
    ours = hglm.hglm("count ~ matern(east, north)", data, family="poisson")
    assert ours.loglike([0.2, 0.8, 300]) == pytest.approx(other.loglike([0.2, 0.8]), abs=1e-5)


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_intervals_at_new_sites_of_a_poisson_field_against_sampling():
    (data, new), rng = survey(0.5, 8, 4, seed=3), np.random.default_rng(0)
    fit = hglm.hglm("count ~ matern(east, north, nu=1/2)", data, family="poisson").fit(
        start_params=[0, 1, 300], maxiter=0, method="laplace"
    )
    sites = pd.concat([data[["east", "north"]][:8], new[1:]])
    v = np.linalg.cholesky(bessel(sites, sites, 300, 0.5)) @ rng.normal(size=(13, 1_000_000))
    sums = data.groupby("east", sort=False)["count"].agg(["sum", "size"]).to_numpy().T
    weights = special.softmax(sums[0] @ v[:8] - sums[1] @ np.exp(v[:8]))
    limits = fit.get_prediction(new[1:], which="linear", method="plugin").conf_int(0.2)
    assert_allclose(
        [(v[8:] < x[:, None]) @ weights for x in limits.T], [[0.1] * 5, [0.9] * 5], atol=0.03
    )


@pytest.fixture
def vecchia(monkeypatch):
    """Lower the sizes past which a field is approximate."""
    monkeypatch.setattr(matern, "EXACT_SITES", 10)
    monkeypatch.setattr(matern, "_EXACT_KRIGING", 10)
    monkeypatch.setattr(matern, "_CHUNK", 1)


@pytest.mark.parametrize("terms", ["", " + (1|g)"])
def test_vecchia_with_every_neighbour_is_exact(terms, request, monkeypatch):
    data, new = survey(1.5, 30)

    def figures():
        fit = hglm.hglm("y ~ matern(east, north)" + terms, data, var_weights="w").fit(reml=True)
        prediction = fit.get_prediction(new.assign(g=1))
        return "Vecchia" in str(fit.summary()), [
            fit.llf,
            *fit.params,
            *fit.bse,
            *prediction.predicted_mean,
            *prediction.se_mean,
        ]

    exact = figures()
    request.getfixturevalue("vecchia")
    monkeypatch.setattr(matern, "FIELD_NEIGHBOURS", 29)
    monkeypatch.setattr(matern, "_KRIGING_NEIGHBOURS", 30)
    approximate = figures()
    assert (exact[0], approximate[0], fields.RESPONSE_NEIGHBOURS) == (False, True, 30)
    assert_allclose(approximate[1], exact[1], rtol=2e-3)


@pytest.mark.parametrize("terms", ["", pytest.param(" + (1|g)", marks=pytest.mark.slow)])
def test_vecchia_is_close_with_its_own_neighbours(terms, request):
    data, new = survey(1.5, 400, 1)
    exact = hglm.hglm("y ~ matern(east, north)" + terms, data, var_weights="w").fit()
    expected = exact.get_prediction(new.assign(g=1))
    request.getfixturevalue("vecchia")
    fit = hglm.hglm("y ~ matern(east, north)" + terms, data, var_weights="w").fit()
    assert ((fit.params - exact.params).abs() < 0.3 * exact.bse).all()
    assert (
        np.abs(fit.predict(new.assign(g=1)) - expected.predicted_mean) < 0.2 * expected.se_mean
    ).all()


def test_neighbours_are_the_nearest_earlier_points():
    points = np.random.default_rng(0).normal(size=(300, 2))
    distances = np.where(np.tri(300, k=-1), spatial.distance_matrix(points, points), np.inf)
    expected = np.where(np.tri(300, 7, -1), np.argsort(distances, axis=1)[:, :7], -1)
    assert (matern._nearest_earlier(points, 7) == expected).all()


@pytest.mark.parametrize("terms", ["", " + (1|g)"])
def test_sites_that_all_but_coincide_act_as_one(terms):
    data, _ = survey(2.5)
    moved = data.assign(east=data.east + 1e-6 * np.arange(len(data)))
    fits = [hglm.hglm("y ~ matern(east, north, nu=2.5)" + terms, x).fit() for x in (data, moved)]
    assert fits[1].converged
    assert_allclose(
        *([fit.llf, *fit.params, *fit.bse_fe, *fit.fittedvalues] for fit in fits), rtol=2e-3
    )


@pytest.mark.parametrize(
    ("terms", "changes", "error", "message"),
    [
        (
            "east, north",
            {"east": lambda d: d.east.where(d.index != 3)},
            DataError,
            r"missing in 1 row \(index 3",
        ),
        ("east, north", {"east": 1, "north": 2}, DataError, "1 distinct sites"),
        ("east, north", {"east": np.inf}, DataError, "infinite"),
        ("east, north, nu=1", {}, FormulaError, "nu among"),
        ("east + north|g", {}, FormulaError, "must be matern"),
    ],
)
def test_a_field_with_no_meaning_is_refused(terms, changes, error, message):
    with pytest.raises(error, match=message):
        hglm.hglm(f"y ~ matern({terms})", survey(0.5)[0].assign(**changes))


def test_the_map_shows_the_predictions_less_the_intercept():
    from matplotlib.figure import Figure

    data, axes = survey(1.5)[0], Figure().subplots(1, 2)
    fit = hglm.hglm("y ~ matern(east, north)", data).fit()
    fit.plot_field(resolution=8, ax=axes)
    corner = pd.DataFrame({"east": [data.east.max()], "north": [data.north.min()]})
    assert axes[0].collections[0].get_array()[0, -1] == pytest.approx(
        fit.predict(corner)[0] - fit.params["Intercept"]
    )
    assert axes[1].get_title() == "Standard error"
