"""Models that formulas also cover, written out by hand, and bad input."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hglm
from hglm.errors import ConvergenceWarning, DataError, LimitError, ModelError

Generic = hglm.GenericHLikelihoodModel
ONE_WAY = {
    "start": {"mu": 0.0, "lam": 1.0, "phi": 1.0},
    "bounds": {"lam": (0, None), "phi": (0, None)},
}


def normal(x, variance):
    return -0.5 * (x * x / variance + np.log(2 * np.pi * variance))


class OneWay(Generic):
    def log_conditional(self, params, u):
        return normal(self.endog - params["mu"] - u[..., self.codes], params["phi"])

    def log_effects(self, params, u):
        return normal(u, params["lam"])


def one_way(table, response, group, **options):
    data = hglm.datasets.load(table)
    formula = hglm.hglm(f"{response} ~ 1 + (1|{group})", data).fit()
    return OneWay(data[response], groups=data[group], **ONE_WAY, **options).fit(), formula


def assert_same_effects(ours, theirs, tolerance):
    columns = ["estimate", "se", "lower", "upper"]
    assert list(ours.columns) == list(theirs.columns)
    np.testing.assert_allclose(ours[columns], theirs[columns], atol=tolerance * theirs["se"].mean())


def test_many_blocks_match_the_formula_model():
    ours, theirs = one_way("sleepstudy", "Reaction", "Subject")
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-3)
    assert (ours.llf, ours.aic, ours.bic) == pytest.approx((theirs.llf, theirs.aic, theirs.bic))
    assert list(ours.random_effects["Subject"].index) == list(
        theirs.random_effects["Subject"].index
    )
    for method in ("wald", "plugin", "profile"):
        assert_same_effects(ours.ranef(method=method), theirs.ranef(method=method), 3e-3)
    at = np.array([290.0, 900.0, 2100.0]), 0.9 * theirs.random_effects["Subject"].to_numpy().ravel()
    assert ours.model.hloglike(*at) == pytest.approx(theirs.model.hloglike(*at))
    mine, reference = (r.model.h_information(*at).to_numpy() for r in (ours, theirs))
    scale = np.sqrt(np.abs(np.outer(np.diag(reference), np.diag(reference))))
    np.testing.assert_allclose(mine / scale, reference / scale, atol=1e-4)
    assert pickle.loads(pickle.dumps(ours)).llf == ours.llf


def test_a_variance_of_zero():
    ours, theirs = one_way("dyestuff2", "Yield", "Batch")
    np.testing.assert_allclose(ours.params, theirs.params, atol=1e-4)
    assert ours.converged
    assert ours.bse.isna().tolist() == [False, True, False]
    assert "lam tends to 0" in ours.summary().as_text()
    profiles = (r.conf_int(method="profile") for r in (ours, theirs))
    np.testing.assert_allclose(*profiles, rtol=1e-3)
    assert "square root of lam" in ours.h_confidence(draws=1024).notes[0]
    with pytest.raises(ModelError, match="C3 needs"):
        ours.ranef(method="c3")


def test_simulated_jeffreys_prior_matches_the_formula_models():
    def simulate(model, params, rng):
        u = np.sqrt(params["lam"]) * rng.normal(size=18)
        return params["mu"] + u[model.codes] + np.sqrt(params["phi"]) * rng.normal(size=180), u

    ours, theirs = one_way("sleepstudy", "Reaction", "Subject", simulate=simulate)
    for name, limits in zip(theirs.params.index, ours.conf_int(method="h").to_numpy(), strict=True):
        levels = theirs.h_confidence().cdf(name, limits)
        np.testing.assert_allclose(levels, [0.025, 0.975], atol=2e-3)
    assert_same_effects(ours.ranef(), theirs.ranef(), 0.03)


def test_a_gamma_effect_and_functions_that_take_no_batch():
    data = hglm.datasets.load("cbpp")
    theirs = hglm.hglm(
        "incidence ~ 1 + (1|herd)", data, family="poisson", random_dist="gamma"
    ).fit()

    def conditional(model, params, u):
        mean = math.exp(params["b"]) * u[model.codes]
        return model.endog * np.log(mean) - mean - special.gammaln(model.endog + 1)

    def effects(model, params, u):
        shape = 1 / params["lam"]
        return shape * math.log(shape) - math.lgamma(shape) + (shape - 1) * np.log(u) - shape * u

    ours = Generic(
        data["incidence"],
        groups=data["herd"],
        start={"b": 0, "lam": 1},
        bounds={"lam": (0, None)},
        support=(0, None),
        log_conditional=conditional,
        log_effects=effects,
    ).fit()
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-4)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-5)
    assert_same_effects(*(r.ranef(scale="u", method="wald") for r in (ours, theirs)), 3e-3)


def test_blocks_of_two_effects():
    data = hglm.datasets.load("sleepstudy")
    theirs = hglm.hglm("Reaction ~ Days + (Days||Subject)", data).fit()

    class Slopes(Generic):
        def log_conditional(self, p, u):
            own = u[..., self.codes, :]
            mean = p["a"] + own[..., 0] + (p["b"] + own[..., 1]) * self.exog
            return normal(self.endog - mean, p["phi"])

        def log_effects(self, p, u):
            return normal(u[..., 0], p["v0"]) + normal(u[..., 1], p["v1"])

    ours = Slopes(
        data["Reaction"],
        data["Days"],
        groups=data["Subject"],
        terms=["Intercept", "Days"],
        start={"a": 200, "b": 0, "v0": 100, "v1": 10, "phi": 500},
        bounds=dict.fromkeys(["v0", "v1", "phi"], (0, None)),
    ).fit()
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-4)
    for method in ("wald", "plugin"):
        assert_same_effects(ours.ranef(method=method), theirs.ranef(method=method), 3e-3)


def test_one_large_block_is_sampled_within_its_error():
    data = hglm.datasets.load("cbpp").query("herd <= 8")
    theirs = hglm.hglm("incidence ~ 1 + (1|herd)", data, family="poisson").fit()

    def conditional(model, params, u):
        eta = params["b"] + u[..., model.herd]
        return model.endog * eta - np.exp(eta) - special.gammaln(model.endog + 1)

    ours = Generic(
        data["incidence"],
        terms=8,
        start={"b": 0, "lam": 1},
        bounds={"lam": (0, None)},
        herd=data["herd"].to_numpy() - 1,
        log_conditional=conditional,
        log_effects=lambda _, params, u: normal(u, params["lam"]),
    ).fit()
    assert "Sobol" in ours.integration.rule
    assert ours.integration.ess > 100
    assert abs(ours.llf - theirs.llf) < ours.integration.error < 0.03
    np.testing.assert_allclose((ours.params - theirs.params.to_numpy()) / ours.bse, 0, atol=0.03)


def test_a_beta_effect_on_the_unit_interval():
    y = np.array([1, 7, 3, 9, 0, 4, 6, 2])
    model = Generic(
        y,
        blocks=list("abcdefgh"),
        start={"mean": 0.5, "size": 1},
        bounds={"mean": (0, 1), "size": (0, None)},
        support=(0, 1),
        log_conditional=lambda m, _, u: stats.binom.logpmf(m.endog, 10, u),
        log_effects=lambda _, p, u: stats.beta.logpdf(
            u, p["mean"] * p["size"], (1 - p["mean"]) * p["size"]
        ),
    )
    expected = stats.betabinom.logpmf(y, 10, 1.2, 1.8).sum()
    assert model.loglike([0.4, 3]) == pytest.approx(expected, abs=1e-5)
    assert model.to_v(0.2) == pytest.approx(special.logit(0.2))
    np.testing.assert_allclose(model.to_u([-1, 2]), special.expit([-1, 2]))


def test_the_default_prior_is_the_same_for_a_variance_and_its_inverse():
    options = {"blocks": 6, "start": {"t": 1.0}, "bounds": {"t": (0, None)}}
    variance, precision = (
        Generic(
            [0.3, -2.0, 1.1, 2.5, -0.4, 1.0],
            log_conditional=lambda model, _, u: normal(model.endog - u, 1.0),
            log_effects=lambda _, params, u, power=power: normal(u, params["t"] ** power),
            **options,
        ).fit()
        for power in (1, -1)
    )
    deviations = np.linspace(0, 60, 60_001)
    density = np.exp(normal(variance.model.endog[:, None], 1 + deviations**2).sum(axis=0))
    for results, power in (variance, 0.5), (precision, -0.5):
        limits = np.sort(results.conf_int(method="h").iloc[0].to_numpy() ** power)
        levels = np.interp(limits, deviations, np.cumsum(density) / density.sum())
        np.testing.assert_allclose(levels, [0.025, 0.975], atol=1e-3)


def test_parameters_that_the_data_cannot_tell_apart():
    def conditional(model, params, u):
        return normal(model.endog - params["a"] - params["b"] - u, 1.0)

    model = Generic(
        [1.0, 3.0, 2.5],
        blocks=3,
        start={"a": 0, "b": 0},
        log_conditional=conditional,
        log_effects=lambda _, params, u: normal(u, 1.0),
    )
    with pytest.warns(ConvergenceWarning) as caught:
        results = model.fit()
    assert any("do not determine a, b" in str(warning.message) for warning in caught)
    assert results.bse.isna().all()


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"start": [0, 1, 1]}, ModelError, "start must name"),
        ({"bounds": {"sigma": (0, None)}}, ModelError, "bounds must be a dict"),
        ({"bounds": {"lam": (2, 1)}}, ModelError, "range of lam"),
        ({"bounds": {"lam": (1, None)}}, ModelError, "strictly between"),
        ({"groups": [0, 0, None, 1]}, DataError, "groups are missing"),
        ({"blocks": 2}, ModelError, "either groups"),
        ({"terms": 500}, LimitError, "may hold"),
        ({"endog": [1, 2, np.nan, 3]}, DataError, "missing"),
        ({"loglike": print}, ModelError, "cannot be passed"),
        ({"log_effects": lambda _, p, u: normal(u, 1).sum()}, ModelError, "each of the 2 blocks"),
        ({"log_effects": lambda _, p, u: normal(u - u[::-1], 1)}, ModelError, "not independent"),
        ({"log_effects": lambda _, p, u: None}, ModelError, "returned None"),
        ({"log_effects": lambda _, p, u: np.log(u - 5)}, ModelError, "not finite"),
    ],
)
def test_bad_input_is_named(change, error, words):
    options = {"endog": [1.0, 2.0, 4.0, 3.0], "groups": pd.Series([0, 0, 1, 1]), **ONE_WAY}
    with pytest.raises(error, match=words):
        OneWay(**options | change).fit()


def test_both_densities_are_needed():
    with pytest.raises(ModelError, match="log_conditional"):
        Generic([1.0], start={"a": 0})
