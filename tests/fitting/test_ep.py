"""Large blocks by expectation propagation, against a forward filter and long sampling."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hglm
from hglm.errors import ApproximationWarning
from tests.likelihood import oracle

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.ApproximationWarning")


def series(family, link, steps=600, rows=1, variance=2.5, rho=0.8, seed=0):
    rng, t = np.random.default_rng(seed), np.repeat(np.arange(steps), rows)
    x = rng.normal(size=len(t))
    eta = -0.7 + 0.6 * x + oracle.series(rng, steps, variance, rho)[t]
    law, *arguments = oracle.response_law(family, oracle.MEANS[link](eta), 0.5, trials=1)
    return pd.DataFrame({"y": law.rvs(*arguments, random_state=rng), "x": x, "t": t})


def filtered(family, link, data):
    y, x = (data[name].to_numpy().reshape(data.t.nunique(), -1, 1) for name in "yx")

    def loglike(params):
        def log_steps(v):
            eta = params[0] + params[1] * x + v
            return oracle.log_response(family, link, y, eta, params[-1], trials=1).sum(axis=1)

        return oracle.series_marginal(
            log_steps, params[2], params[3], 71 if family == "binomial" else 301
        )

    return loglike


@pytest.fixture(scope="module")
def binary():
    data = series("binomial", "logit")
    return data, hglm.hglm("y ~ x + ar1(t)", data, family="binomial").fit()


@pytest.mark.parametrize(
    ("family", "link", "rows"),
    [
        ("binomial", "logit", 1),
        ("binomial", "cloglog", 3),
        ("poisson", "log", 1),
        ("negativebinomial", "log", 2),
    ],
)
@pytest.mark.slow
def test_a_long_series_is_within_its_reported_error_of_a_forward_filter(family, link, rows):
    data = series(family, link, 600 // rows, rows)
    model = hglm.hglm("y ~ x + ar1(t)", data, family=family, link=link)
    fit, truth = model.fit(), filtered(family, link, data)
    params, errors, reported = fit.params.to_numpy(), fit.bse.to_numpy(), fit.integration
    assert (fit.method, fit.converged) == ("ela", True)
    assert reported.rule.startswith("expectation propagation")
    assert abs(fit.llf - truth(params)) < reported.error < 0.3
    if reported.error < 0.05:  # or else `loglike` warns of its error
        assert model.loglike(fit.params) == pytest.approx(fit.llf, abs=0.01)
    covariance = np.linalg.inv(-oracle.hessian(truth, params, 0.02 * errors))
    shifts = covariance @ oracle.gradient(truth, params, 0.01 * errors) / errors
    assert np.abs(shifts).max() < reported.parameter_error < 0.03
    assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.04)


def test_a_known_precision_with_shuffled_levels_gives_the_series(binary):
    data, fit = binary
    rho, order = fit.params.iloc[3], np.random.default_rng(1).permutation(len(data))
    diagonal = np.r_[1, np.full(len(data) - 2, 1 + rho**2), 1]
    precision = sparse.diags([-rho, diagonal, -rho], [-1, 0, 1], (len(data),) * 2).tocsr()
    plain, shuffled = (
        hglm.hglm("y ~ x + (1|t)", data, family="binomial", random_cov={"t": known}).fit()
        for known in (
            hglm.Precision(precision[labels][:, labels] / (1 - rho**2), labels)
            for labels in (np.arange(len(data)), order)
        )
    )
    assert_allclose([*shuffled.params, shuffled.llf], [*plain.params, plain.llf], rtol=1e-6)
    assert shuffled.llf == pytest.approx(fit.llf, abs=2e-3)
    shifts = (shuffled.params.to_numpy() - fit.params[:3]) / fit.bse[:3]
    assert_allclose(shifts, 0, atol=fit.integration.parameter_error)


def test_reml_maximises_the_filters_adjusted_profile(binary):
    data, ml = binary
    fit, truth = ml.model.fit(reml=True), filtered("binomial", "logit", data)

    def profile(dispersions):
        def of(beta):
            return truth(np.append(beta, dispersions))

        beta = fit.fe_params.to_numpy()
        beta = beta - np.linalg.solve(oracle.hessian(of, beta), oracle.gradient(of, beta))
        return of(beta) - 0.5 * np.linalg.slogdet(-oracle.hessian(of, beta) / (2 * np.pi))[1]

    dispersions, errors = fit.params.to_numpy()[2:], fit.bse.to_numpy()[2:]
    assert fit.llf == pytest.approx(profile(dispersions), abs=fit.integration.error + 0.02)
    assert_allclose(oracle.gradient(profile, dispersions, 0.05 * errors) * errors, 0, atol=0.03)
    assert fit.params.iloc[2] > ml.params.iloc[2]


@pytest.mark.slow
def test_a_profile_limit_is_where_the_filter_has_fallen_enough(binary):
    data, fit = binary
    truth, rest = filtered("binomial", "logit", data), [0, 2, 3]
    lower = fit.conf_int(method="profile").loc["x", 0]

    def held(others):
        return truth(np.insert(others, 1, lower))

    others = fit.params.to_numpy()[rest]
    for _ in range(3):
        others = others - np.linalg.solve(
            oracle.hessian(held, others), oracle.gradient(held, others)
        )
    assert truth(fit.params.to_numpy()) - held(others) == pytest.approx(1.92, abs=0.06)


@pytest.mark.slow
def test_saving_and_threads_change_nothing(tmp_path, monkeypatch):
    fit = hglm.hglm("y ~ x + ar1(t)", series("poisson", "log", 150), family="poisson").fit()
    fit.save(tmp_path / "fit.hglm")
    assert hglm.load(tmp_path / "fit.hglm")._estimate.recipe.ep_nodes > 0
    with warnings.catch_warnings():
        # ρ has a long tail towards one, so the draws of some seeds are uneven.
        warnings.filterwarnings("ignore", "The c1 intervals are rough")
        limits = [x.conf_int(method="h") for x in (hglm.load(tmp_path / "fit.hglm"), fit)]
    assert_allclose(*limits, rtol=1e-4)
    monkeypatch.setenv("HGLM_NUM_THREADS", "3")
    assert fit.model.fit().params.equals(fit.params)


def test_a_huge_variance_in_a_long_series_is_reported_as_approximate():
    data = series("binomial", "logit", 6000, variance=30, rho=0.97)
    with pytest.warns(ApproximationWarning, match="expectation propagation"):
        fit = hglm.hglm("y ~ x + ar1(t)", data, family="binomial").fit()
    assert fit.method == "ela"


@pytest.mark.parametrize(
    ("family", "link", "variance", "seed"),
    [("binomial", "logit", 4.0, 11), ("poisson", "log", 0.5, 0)],
)
def test_the_error_holds_where_the_correlation_is_ill_determined(family, link, variance, seed):
    data = series(family, link, 800, variance=variance, rho=0.5, seed=seed)
    fit = hglm.hglm("y ~ x + ar1(t)", data, family=family).fit()
    params, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    score = oracle.gradient(filtered(family, link, data), params, 1e-3 * errors)
    assert np.abs(fit.cov_params() @ score / errors).max() < fit.integration.parameter_error < 0.03
