from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hglm
from hglm.errors import ConvergenceWarning, DataError, DataWarning, ModelError
from hglm.families import get_family
from tests.families import oracle
from tests.families.oracle import DATA, fit

LINKS = [link.name for link in get_family("ordinal").links]
CODES = np.arange(4.0)[:, None]


def case(link):
    family = replace(get_family("ordinal", link), levels=(1, 2, 3, 4))
    return family, family.link.link(np.array([0.2, 0.45, 0.7]))[:, None, None]


def loglikes(family, eta, cuts):
    varying = family.derivatives(family.prepare(CODES, None, None), [eta, cuts], [()])[()]
    return varying + family.normaliser(CODES, None, None, [cuts])[0]


@pytest.mark.parametrize("link", LINKS)
def test_chances_cdf_and_draws(link):
    (family, cuts), eta = case(link), np.full((4, 1), 0.1)
    cdf = np.append(oracle.INVERSES[link](cuts.ravel() - 0.1), 1)
    chances, given = np.diff(cdf, prepend=0)[:, None], (np.ones(1), eta, [cuts])
    np.testing.assert_allclose(loglikes(family, eta, cuts), np.log(chances))
    np.testing.assert_allclose(family.log_density(CODES, *given), np.log(chances))
    np.testing.assert_allclose(family.distribution_function(CODES, *given)[:, 0], cdf)
    draws = family.simulate(np.random.default_rng(0), 1, np.full(5000, 0.1), [cuts[:, 0]])
    assert stats.chisquare(np.bincount(draws.astype(int)), 5000 * chances[:, 0]).pvalue > 0.01


@pytest.mark.parametrize(
    ("link", "law", "far"),
    [("logit", stats.logistic, 60), ("probit", stats.norm, 25), ("cloglog", stats.gumbel_l, 5)],
)
@pytest.mark.parametrize("side", [-1, 1])
def test_both_tails_keep_their_digits(link, law, far, side):
    (family, cuts), eta = case(link), np.full((4, 1), side * float(far))
    ends = np.array([-np.inf, *cuts.ravel(), np.inf]) - side * far
    expected = np.abs(np.diff(law.cdf(ends) if side > 0 else law.sf(ends)))[:, None]
    np.testing.assert_allclose(loglikes(family, eta, cuts), np.log(expected), atol=1e-9)
    np.testing.assert_allclose(family.probabilities(1, eta, [cuts])[:, 0], expected)


@pytest.mark.parametrize("link", LINKS)
def test_derivatives(link):
    (family, cuts), eta, step = case(link), np.array([[0.1], [-0.1], [0.05], [0.0]]), 1e-6
    rows = family.prepare(CODES, None, CODES + 1)

    def term(key, eta=eta, cuts=cuts):
        return family.derivatives(rows, [eta, cuts], [key])[key]

    for key in [(), (0,), (0, 0)]:
        expected = (term(key, eta + step) - term(key, eta - step)) / (2 * step)
        np.testing.assert_allclose(term((*key, 0)), expected, 1e-5, 1e-6)
        moves = step * np.eye(3)[:, :, None, None]
        expected = [np.sum(term(key, cuts=cuts + m) - term(key, cuts=cuts - m)) for m in moves]
        (found,) = family.parameter_slopes(CODES, [term((*key, 1)), term((*key, 2))])
        np.testing.assert_allclose(found.ravel(), np.array(expected) / (2 * step), 1e-5, 1e-6)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit"])
def test_fits_reach_the_maximum(link):
    results = fit("rating ~ x + (1|g)", family="ordinal", link=link, offset="z")
    oracle.check_maximum(results, offset=DATA.z)
    cuts = ["threshold[poor|fair]", "threshold[fair|good]", "threshold[good|best]"]
    assert sorted(results.params.index) == sorted(["x", "var(Intercept|g)", *cuts])


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_frequencies_count_as_rows(link):
    oracle.check_frequencies("rating ~ x + (1|g)", family="ordinal", link=link)


@pytest.mark.parametrize(
    ("link", "mirrored"),
    [(name, name) for name in ("logit", "probit", "cauchit")]
    + [("cloglog", "loglog"), ("loglog", "cloglog")],
)
def test_two_levels_give_the_binomial_fit(link, mirrored):
    """The link is that of the lower level's chance, so an asymmetric one turns into its mirror."""
    formula = "I(rating > 'fair') ~ x + (1|g)"
    ordinal = fit(formula, family="ordinal", link=link)
    binomial = fit(formula, family="binomial", link=mirrored)
    assert ordinal.llf == pytest.approx(binomial.llf, abs=1e-4)
    order = ["threshold[False|True]", "x", "var(Intercept|g)"]
    np.testing.assert_allclose(ordinal.params[order] * [-1, 1, 1], binomial.params, atol=1e-3)
    np.testing.assert_allclose(ordinal.bse[order], binomial.bse, rtol=1e-3)
    for marginal in (False, True):
        found, expected = (r.predict(marginal=marginal) for r in (ordinal, binomial))
        np.testing.assert_allclose(found[True], expected, atol=1e-3)
    for corrected in (False, True):
        found, expected = (r.conditional_aic(corrected) for r in (ordinal, binomial))
        assert found == pytest.approx(expected, abs=0.01)
    steps = [r.influence(method="one-step")["dfb_x"] for r in (ordinal, binomial)]
    np.testing.assert_allclose(*steps, atol=1e-3)
    if link != "cauchit":
        assert ordinal.icc() == pytest.approx(binomial.icc(), abs=1e-3)
        np.testing.assert_allclose(ordinal.r_squared(), binomial.r_squared(), atol=1e-3)


def test_thresholds_alone_give_the_observed_shares():
    results, shares = (
        fit("rating ~ 1", family="ordinal"),
        DATA.rating.value_counts(sort=False) / 120,
    )
    np.testing.assert_allclose(results.params, special.logit(shares.cumsum()[:-1]), atol=1e-6)
    np.testing.assert_allclose(results.predict().iloc[0], shares, atol=1e-6)


def test_the_intercept_and_the_origin_of_a_covariate_go_to_the_thresholds():
    plain = fit("rating ~ x + C(w) + (1|g)", family="ordinal")
    assert fit("rating ~ 0 + x + C(w) + (1|g)", family="ordinal").llf == pytest.approx(plain.llf)
    moved = hglm.hglm(plain.model.formula, DATA.assign(x=DATA.x + 2000), family="ordinal").fit()
    shift = 2000 * moved.params["x"] * plain.params.index.str.startswith("threshold")
    np.testing.assert_allclose(moved.params - shift, plain.params, atol=1e-4)


def test_separation_leaves_the_limits_of_the_other_rows():
    data = DATA.assign(y=DATA.rating.cat.codes * (DATA.t > 2), late=DATA.t > 2)
    with pytest.warns(ConvergenceWarning, match="all on one side of a threshold"):
        results = hglm.hglm("y ~ late", data, family="ordinal").fit()
    rest = hglm.hglm("y ~ 1", data[data.late], family="ordinal").fit()
    found, expected = (r.get_prediction(data[-1:]).summary_frame() for r in (results, rest))
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_numbers_are_sorted_as_numbers():
    plain, numbers = fit("rating ~ x", family="ordinal"), np.array([-1, 2, 10, 11])
    for values in (numbers, numbers.astype(str)):
        data = DATA.assign(rating=values[DATA.rating.cat.codes])
        results = hglm.hglm("rating ~ x", data, family="ordinal").fit()
        np.testing.assert_allclose(results.params, plain.params)
        assert list(results.predict().columns) == list(values)


def test_a_level_that_never_occurs_is_left_out():
    levels = ["awful", "poor", "fair", "middling", "good", "best"]
    data = DATA.assign(rating=DATA.rating.cat.set_categories(levels))
    with pytest.warns(DataWarning, match="No row has 'rating' at 'awful', 'middling'"):
        results = hglm.hglm("rating ~ x", data, family="ordinal").fit()
    pd.testing.assert_series_equal(results.params, fit("rating ~ x", family="ordinal").params)


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (lambda y: y.astype(str), {}, DataError, "have no order.*ordered=True"),
        (lambda y: y.astype(str).astype("category"), {}, DataError, "have no order"),
        (lambda y: 3, {}, DataError, "in every row"),
        (lambda y: y, {"var_weights": "w"}, ModelError, "use freq_weights"),
        (lambda y: y, {"dispersion": "~ x"}, ModelError, "no scale"),
    ],
)
def test_refusals(change, options, error, message):
    with pytest.raises(error, match=message):
        hglm.hglm("y ~ x", DATA.assign(y=change(DATA.rating)), family="ordinal", **options)


@pytest.mark.parametrize("name", ["fittedvalues", "resid", "resid_pearson", "resid_deviance"])
def test_what_needs_a_mean_says_what_to_use(name):
    with pytest.raises(ModelError, match=r"no mean.*predict\(\).*resid_quantile\(\)"):
        getattr(fit("rating ~ x", family="ordinal"), name)


@pytest.mark.parametrize(
    ("link", "expected"),
    [("logit", (-154.58730, 0.61684, 0.18145)), ("cloglog", (-154.62673, 0.43798, 0.12298))],
)
def test_laplace_agrees_with_r(link, expected):
    oracle.check_laplace("rating ~ x + (1|g) + (1|t)", expected, family="ordinal", link=link)


def test_a_fit_with_slopes_reaches_the_maximum():
    results = fit("rating ~ x + (1|g) + (0 + z|g)", family="ordinal")
    points, masses = oracle.normal_grid(41, 41)

    def loglike(params):
        v = np.sqrt(params.filter(like="|g)").to_numpy())[:, None] * points
        eta = oracle.predictor(params, DATA) + v[0] + np.outer(DATA.z, v[1])
        return oracle.integrated(oracle.row_loglikes(results, params, eta), masses)

    oracle.check_maximum(results, loglike)
