"""Lee and Lee's Examples 3 and 4, whose every answer has a closed form."""

import joblib
import numpy as np
import pytest
from scipy import special, stats

import hglm
from hglm import confidence
from hglm.errors import ApproximationWarning, ConvergenceWarning, DataWarning, ModelError

POSITIVE = {"start": {"theta": 1.0}, "bounds": {"theta": (0, None)}, "support": (0, None)}
Y = np.array([1.0, 2.0, 4.0, 0.5, 3.0])


class Future(hglm.GenericHLikelihoodModel):
    def log_conditional(self, params, u):
        return -np.log(params["theta"]) - self.endog / params["theta"]

    def log_effects(self, params, u):
        return -np.log(params["theta"]) - u / params["theta"]


class Realised(hglm.GenericHLikelihoodModel):
    def log_conditional(self, params, u):
        return np.log(u) - u * self.endog

    def log_effects(self, params, u):
        return np.log(params["theta"]) - u * params["theta"]


def simulate(model, params, rng):
    u = rng.exponential(1 / params["theta"])
    return rng.exponential(1 / u, len(model.endog)), u


def modification(model, params):
    m = len(model.endog)
    return (m + 1) * (1 - np.log(m + 1)) + special.gammaln(m + 1)


def limits(table):
    return table[["lower", "upper"]].to_numpy()[0]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_example_3_in_any_unit(unit):
    y, n = unit * Y, len(Y)
    results = Future(y, **POSITIVE).fit()
    row = results.ranef(method="wald").iloc[0]
    assert (results.method, results.converged) == ("ela", True)
    assert results.params["theta"] == pytest.approx(y.mean(), rel=1e-5)
    assert results.bse["theta"] == pytest.approx(y.mean() / np.sqrt(n), rel=1e-3)
    assert results.llf == pytest.approx(-n * np.log(y.mean()) - n, abs=2e-6)
    assert results.model.modification(results.params) == pytest.approx(1, abs=2e-6)
    assert row["estimate"] == pytest.approx(np.log(y.mean()), abs=1e-5)
    assert row["se"] ** 2 == pytest.approx(1 + 1 / n, rel=1e-3)


@pytest.mark.parametrize("m", [1, 5])
def test_example_4(m):
    y, model = Y[:m], Realised(Y[:m], **POSITIVE)
    results, theta, v = model.fit(), 0.7, 0.3
    loglike = np.log(theta) - (m + 1) * np.log(theta + y.sum()) + special.gammaln(m + 1)
    h = np.log(theta) - np.exp(v) * (theta + y.sum()) + v * (m + 1) + modification(model, None)
    information = [[theta**-2, np.exp(v)], [np.exp(v), np.exp(v) * (theta + y.sum())]]
    assert model.loglike([theta]) == pytest.approx(loglike, abs=2e-6)
    assert model.hloglike({"theta": theta}, v) == pytest.approx(h, abs=2e-6)
    np.testing.assert_allclose(model.h_information([theta], v), information, rtol=1e-4)
    assert results.params["theta"] == pytest.approx(y.mean(), rel=1e-5)
    assert results.random_effects["v"].iloc[0, 0] == pytest.approx(-np.log(y.mean()), abs=1e-5)

    both = results.delta_method(lambda p, e: [1 / p["theta"], e["v"].iloc[0, 0]])
    xi = 1 / y.mean()
    np.testing.assert_allclose(both.cov, np.array([[(m + 1) * xi**2, xi], [xi, 1]]) / m, rtol=1e-3)


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize(
    ("model", "exact"),
    [(Future, confidence.exponential_future), (Realised, confidence.exponential_realised)],
)
def test_the_h_confidence_is_the_exact_one(model, exact, size):
    results, truth = model(Y[:size], **POSITIVE).fit(), exact(Y[:size])
    found = [
        truth.theta.cdf(results.conf_int(method="h").loc["theta"]),
        truth.u.cdf(limits(results.ranef(scale="u"))),
        truth.u.cdf(limits(results.ranef(scale="u", method="profile"))),
        truth.u.cdf(np.exp(results.h_confidence().interval(("v", 0)))),
    ]
    np.testing.assert_allclose(found, [[0.025, 0.975]] * 4, atol=3e-4)


def test_joint_draws_have_the_exact_dependence():
    draws = Realised(Y, **POSITIVE).fit().h_confidence().draws(2000)
    product = draws["theta"] * np.exp(draws["v[0]"])  # θu is exponential with mean one
    assert stats.kstest(product, "expon").statistic < 0.03


def test_the_other_methods_for_example_3():
    results, n, t = Future(Y, **POSITIVE).fit(), len(Y), Y.sum()
    profile = results.conf_int(method="profile").loc["theta"].to_numpy()
    ratio = Y.mean() / profile
    np.testing.assert_allclose(2 * n * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), 1e-3)
    c2 = results.conf_int(method="c2").loc["theta"]
    np.testing.assert_allclose(stats.invgamma(n - 1, scale=t).cdf(c2), [0.025, 0.975], atol=3e-4)
    wald = Y.mean() * np.exp(stats.norm.interval(0.95, scale=n**-0.5))
    np.testing.assert_allclose(results.conf_int().loc["theta"], wald, rtol=1e-3)
    np.testing.assert_allclose(results.conf_int(method="c3").loc["theta"], wald, rtol=5e-3)
    plugin = limits(results.ranef(scale="u", method="plugin"))
    np.testing.assert_allclose(plugin, stats.expon(scale=Y.mean()).interval(0.95), rtol=5e-3)


def test_c2_is_improper_in_bayarris_case():
    with pytest.raises(ModelError, match=r"improper.*theta"):
        Realised(Y[:1], **POSITIVE).fit().conf_int(method="c2")
    results = Realised(Y[:1], **POSITIVE).fit()
    with pytest.warns(hglm.errors.ApproximationWarning, match="no interval.*improper"):
        table = results.ranef(method="c2")
    assert table.estimate.equals(results.ranef(method="wald").estimate)
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def test_a_closed_modification_is_used_and_checked():
    model = Realised(Y, **POSITIVE, closed_modification=modification)
    exact, ela = model.fit(), model.fit("ela")
    assert (exact.method, exact.integration.size, ela.method) == ("exact", 0, "ela")
    assert exact.llf == pytest.approx(ela.llf, abs=2e-6)
    with pytest.warns(ApproximationWarning, match="from its value by integration"):
        Realised(Y, **POSITIVE, closed_modification=lambda *_: 0.0).fit()


@pytest.mark.slow
def test_the_prior_comes_from_log_prior_before_simulate():
    truth = confidence.exponential_realised(Y).theta
    simulated = Realised(Y, **POSITIVE, simulate=simulate).fit().h_confidence()
    assert "Jeffreys" in simulated.notes[0]
    np.testing.assert_allclose(truth.cdf(simulated.interval("theta")), [0.025, 0.975], atol=3e-4)
    flat = Realised(Y, **POSITIVE, simulate=simulate, log_prior=lambda *_: 0.0).fit()
    found = stats.betaprime(2, len(Y) - 1, scale=Y.sum()).cdf(flat.conf_int(method="h").iloc[0])
    np.testing.assert_allclose(found, [0.025, 0.975], atol=3e-4)


def test_the_bootstrap_refits_simulated_responses():
    model = Realised(Y, **POSITIVE, simulate=simulate)
    results = model.fit()
    with pytest.warns(ApproximationWarning, match="rough"):
        limits = results.conf_int(0.5, "bootstrap", draws=20, seed=1, progress=False).iloc[0]
    streams = map(np.random.default_rng, np.random.SeedSequence(1).spawn(20))
    means = [simulate(model, results.params, rng)[0].mean() for rng in streams]
    np.testing.assert_allclose(limits, np.quantile(means, [0.25, 0.75], method="hazen"), rtol=1e-3)
    np.testing.assert_array_equal(model.endog, Y)
    with pytest.raises(ModelError, match="needs the model's simulate"):
        Realised(Y, **POSITIVE).fit().conf_int(method="bootstrap")


def test_the_u_scale_is_bartlizable_only_from_two_observations():
    one, two = Realised(Y[:1], **POSITIVE), Realised(Y[:2], **POSITIVE)
    assert one.check_bartlett()["holds"].all()
    assert two.check_bartlett(scale="u")["holds"].all()
    # u | y is Gamma(2, c): the second mean is −f′(0) = −c², and the unit of variance is 2/c².
    row = one.check_bartlett(scale="u").iloc[0]
    assert not row["holds"]
    assert (row["first"], row["second"]) == pytest.approx((0, -2), abs=1e-3)
    assert Future(Y, **POSITIVE).check_bartlett(scale="u")["first"].item() == pytest.approx(
        -1, 1e-3
    )


def test_a_missing_normaliser_fails_the_bartlett_check():
    right = Realised(Y, **POSITIVE, simulate=simulate)
    wrong = Realised(Y, **POSITIVE, simulate=simulate, log_effects=lambda _, p, u: -u * p["theta"])
    assert right.check_bartlett(draws=500)["holds"].tolist() == [True, True]
    assert wrong.check_bartlett(draws=500)["holds"].tolist() == [False, True]


def test_a_forgotten_support_is_named():
    with pytest.raises(ModelError, match="support"):
        Future(Y, start={"theta": 1.0}, bounds={"theta": (0, None)}).fit()


@pytest.mark.parametrize("backend", ["multiprocessing", "loky"])
@pytest.mark.slow
def test_the_bootstrap_is_the_same_in_other_processes(backend):
    def limits(**options):
        results = Realised(Y, **POSITIVE, simulate=lambda *given: simulate(*given)).fit()
        with pytest.warns(ApproximationWarning, match="rough"):
            return results.conf_int(0.5, "bootstrap", draws=12, **options)

    with joblib.parallel_config(backend):
        np.testing.assert_array_equal(limits(n_jobs=2), limits())
    with pytest.raises(ModelError, match="n_jobs"):
        Realised(Y, **POSITIVE).fit().h_confidence(n_jobs="2")


def test_a_positive_parameter_has_no_pvalue_and_a_stopped_fit_no_errors():
    model = Realised(Y, **POSITIVE)
    assert model.fit().pvalues.isna().all()
    with pytest.warns(ConvergenceWarning):
        stopped = model.fit(start_params=[50 * Y.mean()], maxiter=0)
    assert stopped.bse.isna().all()
    assert "left out" in " ".join(str(stopped.summary()).split())


def test_a_mistyped_function_is_not_silently_ignored():
    with pytest.warns(DataWarning, match="Did you mean 'log_prior'"):
        Realised(Y, **POSITIVE, logprior=lambda model, params: 0.0)
