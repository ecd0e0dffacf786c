import numpy as np
import pytest
from scipy import special, stats

import hglm
from hglm.errors import ConvergenceWarning, DataError, FormulaError, ModelError
from hglm.families import get_family
from hglm.families.two_part import Hurdle, ZeroInflated
from tests.families import oracle
from tests.families.oracle import DATA, fit

COUNTS = ["poisson", "negativebinomial", "negativebinomial1", "binomial", "betabinomial"]
PAIRS = [(kind, name) for kind in (ZeroInflated, Hurdle) for name in COUNTS]
PAIRS += [(Hurdle, "gamma"), (Hurdle, "beta")]
FAMILIES = [kind.of(get_family(name), "~ 1") for kind, name in PAIRS]
LINKED = [type(f).of(get_family(f.name, link()), "~ 1") for f in FAMILIES for link in f.links]
RESPONSES = {"poisson": "zip", "gamma": "amount", "beta": "cover"}
RESPONSES |= dict.fromkeys(COUNTS[1:3], "zinb") | dict.fromkeys(COUNTS[3:], "cbind(some, n - some)")


def each(families):
    return pytest.mark.parametrize("family", families, ids=lambda f: f"{f.title}, {f.link.name}")


def case(family, zero=0.3):
    y = np.array([0, 0, 1, 2, 5, 0, 7]) / 8
    return y, 8, np.linspace(0.15, 0.8, 7), [0.4, zero][-len(family.parameters) :]


@each(LINKED)
def test_density_and_derivatives(family):
    oracle.check_density(family, *case(family))
    oracle.check_derivatives(family, *case(family))


@each(FAMILIES)
@pytest.mark.parametrize("zero", [1e-12, 1 - 1e-6])
def test_density_at_extremes(family, zero):
    y, weights, _, parameters = case(family, zero)
    for mu in (1e-4, 1 - 1e-4 if family.mean_range[1] == 1 else 1e4):
        oracle.check_density(family, y, weights, mu, parameters, tolerance=1e-7)


@each(FAMILIES)
def test_cdf_moments_and_draws_follow_the_density(family):
    oracle.check_distribution(family, 4, 0.35, case(family)[3])


@each([f for f in LINKED if not f.has_edge])
def test_far_nodes_have_no_nan_and_are_not_favoured(family):
    y, weights, _, parameters = case(family)
    y, weights = y[:, None], np.full((len(y), 1), float(weights))
    eta = np.array([[-800, -120, -45, -30, -8, 8, 30, 120, 800.0]])
    linked = [p.link.link(np.full((1, 1), x)) for p, x in zip(family.parameters, parameters)]  # noqa: B905
    with np.errstate(all="ignore"):
        terms = family.derivatives(family.prepare(y, weights, None), [eta, *linked], [(), (0, 0)])
    whole = terms[()] + family.normaliser(y, weights, None, linked)[0]
    assert np.isfinite(terms[0, 0]).all()
    assert (whole < (1e-6 if family.discrete else 5)).all()


@each([f for f in LINKED if isinstance(f, Hurdle) and f.discrete and not f.has_edge])
@pytest.mark.parametrize("eta", [-25.0, -300.0])
def test_a_truncated_count_reaches_its_limit_as_the_mean_vanishes(family, eta):
    if family.link.name == "cauchit":
        eta = -np.exp(-eta)
    counts, phi = np.arange(1.0, 9), 0.4
    limit = 1.0 * (counts == 1)
    if family.name == "negativebinomial1":
        limit = stats.logser.pmf(counts, phi / (1 + phi))
    if family.name == "betabinomial":
        limit = special.comb(8, counts) * special.beta(counts, 8 - counts + 1 / phi)
        limit /= limit.sum()
    limit = np.append(0.3, 0.7 * limit)
    y, weights, etas = np.arange(9.0) / 8, np.full(9, 8.0), np.full(9, eta)
    given = weights, etas, [np.full(9, x) for x in case(family)[3]]
    np.testing.assert_allclose(np.exp(family.log_density(y, *given)), limit, atol=1e-4)
    np.testing.assert_allclose(family.distribution_function(y, *given), limit.cumsum(), atol=1e-4)
    np.testing.assert_allclose(family.expected(*given), limit @ y, rtol=1e-3)
    variance = limit @ y**2 - (limit @ y) ** 2
    np.testing.assert_allclose(family.response_variance(*given), variance, rtol=1e-2)
    many = [np.repeat(x, 500) for x in (weights, etas, *given[2])]
    draws = family.simulate(np.random.default_rng(0), *many[:2], many[2:])
    assert draws.mean() == pytest.approx(limit @ y, abs=4 * np.sqrt(variance / len(draws)))


@each(FAMILIES)
def test_fits_reach_the_maximum(family):
    options = {"family": family.name, family.option: "~ z"}
    results = fit(f"{RESPONSES[family.name]} ~ x + (1|g)", **options)
    oracle.check_maximum(results, weights=10 if family.has_trials else 1)


@pytest.mark.parametrize("option", ["zero_inflation", "hurdle"])
def test_weights_exposure_and_a_dispersion_model(option):
    options = {"family": "nbinom2", option: "~ z"}
    oracle.check_frequencies("zinb ~ x + (1|g)", **options)
    rates = fit("rate ~ x + (1|g)", var_weights="w", dispersion="~ x", **options)
    oracle.check_maximum(rates, weights=DATA.w)
    counts = fit("I(rate * w) ~ x + (1|g)", exposure="w", **options)
    oracle.check_maximum(counts, offset=np.log(DATA.w))


def test_effects_in_both_parts():
    results = fit("zip ~ x + (1|g)", family="poisson", zero_inflation="~ z + (1|g)")
    oracle.check_maximum(results)
    assert list(results.cov_re) == list(results.random_effects) == ["g", "zero:g"]
    assert results.cov_re["zero:g"].iloc[0, 0] == pytest.approx(
        results.params["var(Intercept|zero:g)"]
    )


def test_a_gamma_effect():
    results = fit("zip ~ x + (1|g)", family="poisson", zero_inflation="~ z", random_dist="gamma")
    v = np.linspace(-12, 4, 321)

    def loglike(params):
        masses = stats.gamma.pdf(
            np.exp(v), 1 / params["var(Intercept|g)"], scale=params["var(Intercept|g)"]
        ) * np.exp(v)
        rows = oracle.row_loglikes(results, params, oracle.predictor(params, DATA) + v)
        return oracle.integrated(rows, masses / masses.sum())

    oracle.check_maximum(results, loglike)


@pytest.mark.parametrize("option", ["random_cov", "random_dispersion", None])
def test_a_hurdle_is_two_separate_fits(option):
    data = DATA.assign(side=DATA.g % 2)
    kinship = hglm.Covariance(0.5 ** np.abs(np.subtract.outer(*[np.arange(12)] * 2)), range(12))
    value = kinship if option == "random_cov" else "~ side"
    joint, apart = ({option: {group: value}} if option else {} for group in ("zero:g", "g"))
    models = [
        hglm.hglm("amount ~ x + (1|g)", data, family="gamma", hurdle="~ z + (1|g)", **joint),
        hglm.hglm("amount ~ x + (1|g)", data[data.amount > 0], family="gamma"),
        hglm.hglm("I(amount == 0) ~ z + (1|g)", data, family="binomial", **apart),
    ]
    both, amounts, zeros = (model.fit("laplace") for model in models)
    assert both.llf == pytest.approx(amounts.llf + zeros.llf, abs=1e-6)
    is_zero = both.params.index.str.contains("zero")
    for kept, part, group in ((~is_zero, amounts, "g"), (is_zero, zeros, "zero:g")):
        np.testing.assert_allclose(sorted(both.params[kept]), sorted(part.params), atol=1e-3)
        np.testing.assert_allclose(sorted(both.bse[kept]), sorted(part.bse), rtol=1e-3)
        expected = part.ranef("g", method="wald")
        found = both.ranef(group, method="wald").tail(len(expected))  # the first is all zero
        np.testing.assert_allclose(
            found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-3
        )
    np.testing.assert_allclose(both.predict(which="zero"), zeros.predict(), atol=1e-4)
    np.testing.assert_allclose(both.predict(data, "conditional"), amounts.predict(data), rtol=1e-4)


@pytest.mark.parametrize("option", ["zero_inflation", "hurdle"])
@pytest.mark.parametrize(
    ("formula", "family", "error", "message"),
    [
        ("I(zip + 1) ~ x", "poisson", DataError, "has no zeros.*Leave {} out"),
        ("I(0 * zip) ~ x", "poisson", DataError, "zero in every row"),
        ("I(zip - 1) ~ x", "poisson", DataError, "negative values"),
        ("amount ~ x", "poisson", DataError, "not whole numbers"),
        ("I(zip > 1) ~ x", "binomial", DataError, "one trial"),
        ("heavy ~ x", "gaussian", ModelError, "{} is for counts"),
        ("claim ~ x", "tweedie", ModelError, "{} is for counts"),
        ("rating ~ x", "ordinal", ModelError, "{} is for counts"),
    ],
)
def test_refusals(option, formula, family, error, message):
    with pytest.raises(error, match=message.format(option)):
        hglm.hglm(formula, DATA, family=family, **{option: "~ 1"})


def test_refusals_of_the_options():
    with pytest.raises(ModelError, match="Use hurdle="):
        hglm.hglm("amount ~ x", DATA, family="gamma", zero_inflation="~ 1")
    with pytest.raises(ModelError, match="not both"):
        hglm.hglm("zip ~ x", DATA, family="poisson", zero_inflation="~ 1", hurdle="~ 1")


@pytest.mark.parametrize("zeros", ["~ 1", "~ z", "~ 1 + (1|g)"])
def test_zero_inflation_that_goes_to_nothing_gives_the_plain_fit(zeros):
    data = DATA.assign(y=np.where(DATA.index == DATA.x.argmin(), 0, DATA.wins // 4 + 1))
    plain = hglm.hglm("y ~ x", data, family="poisson").fit()
    results = hglm.hglm("y ~ x", data, family="poisson", zero_inflation=zeros).fit()
    assert results.llf == pytest.approx(plain.llf, abs=1e-3)
    np.testing.assert_allclose(results.fe_params, plain.params, atol=1e-3)
    np.testing.assert_allclose(results.bse_fe, plain.bse, rtol=1e-2)
    assert np.isfinite(results.params).all()
    assert np.isnan(results.bse["zero[Intercept]"])
    assert "gives enough zeros by itself" in oracle.notes(results)
    found, expected = (r.get_prediction(data[:3]).summary_frame() for r in (results, plain))
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize("option", ["zero_inflation", "hurdle"])
def test_residuals(option):
    results = fit("zip ~ x + (1|g)", family="poisson", **{option: "~ z"})
    density, y = oracle.density_of(results.model.family), DATA.zip.to_numpy()[:, None]
    given = 1, np.exp(results.predict(which="linear")).to_numpy()[:, None]
    given = *given, results.predict(which="zero").to_numpy()[:, None]
    counts = np.arange(150.0)
    masses = np.exp(density(counts, *given))
    mean = masses @ counts
    np.testing.assert_allclose(results.resid, DATA.zip - mean, atol=1e-9)
    deviation = np.sqrt(masses @ counts**2 - mean**2)
    np.testing.assert_allclose(results.resid_pearson, (DATA.zip - mean) / deviation, atol=1e-9)
    best = density(y, 1, np.geomspace(1e-8, 100, 8000), 1e-300).max(axis=1) * (DATA.zip > 0)
    expected = np.sign(DATA.zip - mean) * np.sqrt(2 * (best - density(y, *given)[:, 0]))
    np.testing.assert_allclose(results.resid_deviance, expected, atol=1e-3)
    shares = special.ndtr(results.resid_quantile())
    assert np.all((masses * (counts < y)).sum(axis=1) <= shares)
    assert np.all(shares <= (masses * (counts <= y)).sum(axis=1))


@pytest.mark.parametrize(
    ("formula", "family", "option", "expected"),
    [
        ("zinb ~ x + (1|g) + (1|t)", "nbinom2", "zero_inflation", (-191.24495, 0.64557, 0.13180)),
        ("zinb ~ x + ar1(t|g)", "poisson", "zero_inflation", (-193.74919, 0.65770, 0.11651)),
        ("zinb ~ x + (1|g/w)", "poisson", "hurdle", (-204.16839, 0.70609, 0.09601)),
        ("zinb ~ x + (1|g)", "nbinom1", "hurdle", (-195.87401, 0.96378, 0.23645)),
        ("cover ~ x + (1|g)", "beta", "hurdle", (-55.20757, 0.28466, 0.09677)),
    ],
)
def test_laplace_agrees_with_r(formula, family, option, expected):
    oracle.check_laplace(formula, expected, family=family, **{option: "~ z"})


@pytest.mark.parametrize(
    ("y", "family", "extremes"),
    [
        (DATA.amount * (DATA.t > 2), "gamma", "all 0"),
        (DATA.zip.clip(upper=np.where(DATA.t > 2, 99, 1)), "poisson", "never above 1"),
    ],
)
def test_a_level_that_says_nothing_of_the_positive_part(y, family, extremes):
    with pytest.warns(ConvergenceWarning, match=f"responses are {extremes},"):
        hglm.hglm("y ~ I(t > 2)", DATA.assign(y=y), family=family, hurdle="~ 1").fit()


def test_a_dot_repeats_the_terms_of_the_main_formula():
    formula = "zip ~ x + offset(z / 10) + (1|g)"
    dot, spelt = (fit(formula, family="poisson", hurdle=zeros) for zeros in ("~ .", "~ x + (1|g)"))
    assert dot.params.to_dict() == spelt.params.to_dict()
    with pytest.raises(FormulaError, match="Write them out"):
        fit(formula, family="poisson", hurdle="~ . + z")
