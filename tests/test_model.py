"""The model's options, against statsmodels and against equivalent tables."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from tests.likelihood import oracle
from tests.likelihood.oracle import ONE_INTERCEPT

LINKS = sm.families.links
GLMS = {
    "gaussian": ("gaussian", "identity", sm.families.Gaussian()),
    "gaussian log": ("gaussian", "log", sm.families.Gaussian(LINKS.Log())),
    "logit": ("binomial", "logit", sm.families.Binomial()),
    "probit": ("binomial", "probit", sm.families.Binomial(LINKS.Probit())),
    "cloglog": ("binomial", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
    "poisson": ("poisson", "log", sm.families.Poisson()),
    "gamma": ("gamma", "log", sm.families.Gamma(LINKS.Log())),
    "inverse gaussian": ("inverse_gaussian", "log", sm.families.InverseGaussian(LINKS.Log())),
}


@pytest.mark.parametrize("case", GLMS.values(), ids=list(GLMS))
def test_no_random_term_is_statsmodels_glm(case):
    family, link, reference = case
    data = oracle.simulate(family, link, intercept=0 if family == "binomial" else 1.5, spread=0.3)
    if family == "binomial":
        data = data.assign(y=data.y / oracle.TRIALS, w=oracle.TRIALS)
    options = {"var_weights": data.w, "offset": data.o}
    fit = hglm.hglm("y ~ x", data, family=reference, freq_weights="f", **options).fit()
    repeated = data.loc[data.index.repeat(data.f)].reset_index(drop=True)
    glm = sm.GLM.from_formula(
        "y ~ x", repeated, family=reference, var_weights=repeated.w, offset=repeated.o
    )
    beta = glm.fit(tol=1e-12).params.to_numpy()
    assert (fit.method, fit.nobs) == ("exact", len(repeated))
    assert_allclose(fit.fe_params, beta, atol=1e-6)
    # statsmodels estimates the scale by moments, so it is given the maximum likelihood one.
    errors = np.sqrt(np.diag(np.linalg.inv(-glm.hessian(beta, fit.scale, observed=True))))
    assert_allclose(fit.bse_fe, errors, rtol=1e-4)
    if family == "binomial":  # statsmodels leaves the trials out of a weighted proportion's density
        mu = glm.predict(beta)
        expected = stats.binom.logpmf(np.rint(repeated.y * repeated.w), repeated.w, mu).sum()
    else:
        expected = glm.loglike(beta, fit.scale)
    assert fit.llf == pytest.approx(expected, abs=1e-7)
    if family in oracle.HAS_SCALE:
        assert all(glm.loglike(beta, fit.scale * ratio) < fit.llf for ratio in (0.999, 1.001))


def test_no_random_term_is_statsmodels_negative_binomial():
    data = oracle.simulate("negativebinomial", intercept=1.5)
    fit = hglm.hglm("y ~ x", data, family="negativebinomial", exposure="w").fit()
    reference = sm.NegativeBinomial.from_formula("y ~ x", data, exposure=data.w)
    expected = reference.fit(fit.params.to_numpy() + 0.05, method="newton", disp=False)
    assert_allclose(fit.params, expected.params, rtol=1e-5)
    assert_allclose(fit.bse, expected.bse, rtol=1e-4)
    assert fit.llf == pytest.approx(expected.llf, abs=1e-8)


@pytest.mark.parametrize("kind", ONE_INTERCEPT, ids=str)
def test_frequency_weights_repeat_rows(kind):
    family, link, effect = kind
    data, formula = oracle.simulate(family, link), f"{oracle.response(family)} ~ x + (1|g)"
    options = {"family": family, "random_dist": effect, "offset": "o"}
    fit = hglm.hglm(formula, data, freq_weights="f", **options).fit()
    expected = hglm.hglm(formula, data.loc[data.index.repeat(data.f)], **options).fit()
    assert fit.llf == pytest.approx(expected.llf, abs=1e-5)
    assert_allclose((fit.params - expected.params) / expected.bse, 0, atol=1e-3)
    assert_allclose(fit.bse, expected.bse, rtol=1e-3)
