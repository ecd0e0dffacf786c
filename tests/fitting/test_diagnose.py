"""Hard fits converge with default options, or say plainly what is wrong."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import hglm
from hglm.errors import ConvergenceWarning

pytestmark = pytest.mark.filterwarnings("error")

SLEEP = hglm.datasets.load("sleepstudy").set_axis(["y", "x", "g"], axis=1)
HERDS = hglm.datasets.load("cbpp").set_axis(["g", "y", "n", "x"], axis=1)
WINE = hglm.datasets.load("wine").astype({"rating": int})
MEANS = SLEEP.groupby("g")["y"].transform("mean")
NOISE = np.random.default_rng(0).normal(size=len(SLEEP))
BINOMIAL, POISSON = {"family": "binomial"}, {"family": "poisson"}

# name: (formula, table, options, what the warning says)
TROUBLE = {
    "a level with no successes": (
        "y ~ x + odd + (1|g)",
        SLEEP.assign(odd=SLEEP.x % 2, y=(SLEEP.y > 300) & (SLEEP.x % 2 == 1)),
        BINOMIAL,
        "Separation.* Intercept and odd are infinite",
    ),
    "a threshold": ("y ~ x", SLEEP.assign(y=SLEEP.x > 4), BINOMIAL, "Separation"),
    "a level with no counts": (
        "y ~ last + (1|g)",
        HERDS.assign(last=1 * (HERDS.x == 4), y=HERDS.y * (HERDS.x < 4)),
        POISSON | {"random_dist": "gamma"},
        "of last are infinite",
    ),
    "no counts at all": ("y ~ x + (1|g)", SLEEP.assign(y=0), POISSON, "Separation"),
    "constant in each group": (
        "y ~ x + (1|g)",
        SLEEP.assign(y=MEANS > 300),
        BINOMIAL,
        "the groups",
    ),
    "ordered in each group": (
        "y ~ x + (1|g)",
        SLEEP.assign(y=SLEEP.x > SLEEP.g % 7),
        BINOMIAL,
        "the groups",
    ),
    "one grouping twice": ("y ~ x + (1|g) + (1|h)", SLEEP.assign(h=-SLEEP.g), {}, r"Intercept\|h"),
    "and for counts": ("y ~ x + (1|g) + (1|h)", HERDS.assign(h=-HERDS.g), POISSON, "determine"),
    "a slope that is constant": ("y ~ x + (w|g)", SLEEP.assign(w=SLEEP.g % 2), {}, r"var\(w\|g"),
    "as many effects as rows": ("y ~ x + (x|g)", SLEEP[SLEEP.x < 2], {}, "determine.*scale"),
    "no residual": ("y ~ x + (1|g)", SLEEP.assign(y=MEANS), {}, "scale is heading for zero"),
}


@pytest.mark.parametrize("name", TROUBLE)
def test_trouble_is_named(name):
    formula, data, options, pattern = TROUBLE[name]
    with pytest.warns(ConvergenceWarning, match=pattern):
        results = hglm.hglm(formula, data, **options).fit()
    assert not results.converged
    assert "NO" in str(results.summary()).upper().split("CONVERGED:")[1].split()[0]


@pytest.mark.parametrize(
    ("formula", "family", "link"),
    [
        ("rating ~ temp", "ordinal", "log"),
        ("I(rating < 5) ~ temp", "binomial", "log"),
        ("I(1 * (rating == 5)) ~ temp", "poisson", "identity"),
    ],
)
def test_a_maximum_at_the_edge_of_a_link_is_not_separation(formula, family, link):
    """No cold wine is rated 5. These links give that a chance of zero at a finite η."""
    with pytest.warns(ConvergenceWarning, match=f"meet the edge of the {link} link's range"):
        results = hglm.hglm(formula, WINE, family=family, link=link).fit()
    assert not results.converged
    assert results.bse.isna().all()


def test_the_open_end_of_the_log_link_still_gives_separation():
    with pytest.warns(ConvergenceWarning, match="Separation.* are infinite"):
        hglm.hglm("I(rating == 5) ~ temp", WINE, family="binomial", link="log").fit()


def test_reml_cannot_estimate_a_variance_that_the_coefficients_absorb():
    with pytest.warns(ConvergenceWarning, match="cannot determine"):
        hglm.hglm("y ~ x + C(g) + (1|g)", SLEEP).fit(reml=True)


def test_an_unfinished_search_does_not_pass():
    model = hglm.hglm("y ~ x + (1|g)", HERDS, **POISSON)
    with pytest.warns(ConvergenceWarning, match="limit of 1 iterations"):
        assert not model.fit(maxiter=1, start_params=[4, 1, 9]).converged


# name: (formula, table, options, what the summary says, which errors have no meaning)
BOUNDARIES = {
    "no variance": (
        "y ~ x + (x|g)",
        SLEEP.assign(y=np.tile(NOISE[:10], 18)),
        {},
        "is zero",
        ["var(Intercept|g)", "var(x|g)", "cov(Intercept,x|g)"],
    ),
    "a correlation of one": (
        "y ~ x + (x|g)",
        SLEEP.assign(y=MEANS * (1 + SLEEP.x) + np.tile(30 * NOISE[:10], 18)),
        {},
        "singular",
        [],
    ),
    "no overdispersion": (
        "y ~ x",
        SLEEP.assign(y=np.random.default_rng(0).binomial(10, 0.5, 180)),
        {"family": "negativebinomial"},
        "poisson",
        ["scale"],
    ),
    "no noise on a series": (
        "y ~ x + ar1(x|g)",
        SLEEP.assign(y=NOISE.reshape(18, 10).cumsum(1).cumsum(1).ravel()),
        {},
        "scale is zero",
        ["scale"],
    ),
}


@pytest.mark.parametrize("name", BOUNDARIES)
def test_a_boundary_is_a_valid_answer(name):
    formula, data, options, note, meaningless = BOUNDARIES[name]
    results = hglm.hglm(formula, data, **options).fit()
    assert results.converged
    assert note in " ".join(str(results.summary()).split())
    assert list(results.bse.index[results.bse.isna()]) == meaningless


@pytest.mark.parametrize("size", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("method", ["ela", "laplace"])
def test_huge_counts_reveal_the_effects(size, method):
    data = HERDS.assign(y=np.round(size * np.exp(HERDS.g / 5 + 0.3 * HERDS.x)))
    results = hglm.hglm("y ~ x + (1|g)", data, **POISSON).fit(method)
    variance = np.var(np.arange(15) / 5)
    np.testing.assert_allclose(results.params, [np.log(size) + 1.6, 0.3, variance], rtol=1e-4)
    errors = results.bse.iloc[[0, 2]]
    np.testing.assert_allclose(errors, np.sqrt([variance, 2 * variance**2]) / 15**0.5, rtol=3e-3)


@pytest.mark.parametrize("size", [1e6, 1e9])
def test_huge_counts_reveal_gamma_effects(size):
    data = HERDS.assign(y=np.round(size * np.exp(HERDS.g / 5 + 0.3 * HERDS.x)))
    results = hglm.hglm("y ~ x + (1|g)", data, random_dist="gamma", **POISSON).fit()
    shape = stats.gamma.fit(np.exp(np.arange(15) / 5), floc=0)[0]
    assert results.params.iloc[-1] == pytest.approx(1 / shape, rel=1e-4)
    assert results.bse.iloc[0] == pytest.approx((15 * shape) ** -0.5, rel=1e-3)


@pytest.mark.parametrize("effect", ["normal", "gamma"])
def test_mostly_empty_groups_converge(effect):
    data = HERDS.assign(y=50 * HERDS.y * (HERDS.g < 3))
    model = hglm.hglm("y ~ x + (1|g)", data, random_dist=effect, **POISSON)
    results = model.fit()
    for nudge in np.vstack([np.diag(results.bse), -np.diag(results.bse)]):
        assert model.loglike(results.params + 0.02 * nudge) < model.loglike(results.params)


def test_one_group_may_hold_most_rows_and_the_rest_one_each():
    rng = np.random.default_rng(0)
    g = np.append(np.zeros(30_000, int), np.arange(1, 300))
    x = rng.normal(size=len(g))
    y = rng.binomial(4, 1 / (1 + np.exp(-x - rng.normal(size=300)[g])))
    data = pd.DataFrame({"g": g, "x": x, "y": y})
    results = hglm.hglm("cbind(y, 4 - y) ~ x + (1|g)", data, **BINOMIAL).fit()
    assert np.all(np.abs(results.params - [0, 1, 1]) < 3 * results.bse)


@pytest.mark.parametrize("seed", range(6))
def test_a_series_finds_the_sign_of_its_correlation(seed):
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(*[np.arange(40)] * 2))

    def dense(x):
        covariance = x[1] * x[2] ** lags + x[3] * np.eye(40)
        return -stats.multivariate_normal(np.full(40, x[0]), covariance).logpdf(y)

    y = rng.multivariate_normal(np.zeros(40), 0.3 * (-0.8) ** lags + np.eye(40), method="cholesky")
    bounds = [(-2, 2), (0, 5), (-0.999, 0.999), (1e-6, 5)]
    peaks = [optimize.minimize(dense, [0, 0.5, r, 0.5], bounds=bounds).fun for r in (-0.9, 0, 0.9)]
    results = hglm.hglm("y ~ 1 + ar1(t)", {"y": y, "t": np.arange(40)}).fit()
    assert results.llf > -min(peaks) - 1e-3


@pytest.mark.parametrize("steps", [30, 501, 86_400])
def test_the_unit_of_time_does_not_matter(steps):
    daily, fine = (
        hglm.hglm("y ~ 1 + ar1(x|g)", SLEEP.assign(x=k * SLEEP.x)).fit() for k in (1, steps)
    )
    assert fine.llf == pytest.approx(daily.llf, abs=1e-6)
    assert fine.params["rho(g)"] ** steps == pytest.approx(daily.params["rho(g)"], rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "data", "family", "link"),
    [
        ("y ~ x + (1|g)", SLEEP, "gamma", "inverse"),
        ("y ~ x + (1|g)", SLEEP.round(), "poisson", "identity"),
        ("cbind(y, n - y) ~ x + (1|g)", HERDS, "binomial", "log"),
    ],
)
def test_a_link_with_an_edge_converges_away_from_it(formula, data, family, link):
    assert hglm.hglm(formula, data, family=family, link=link).fit().converged


VISITS = SLEEP[SLEEP.x < 3].assign(row=np.arange(54), arm=lambda d: (d.g % 2).astype(str))
TWO = VISITS[VISITS.x < 2]
ANSWERS = pd.DataFrame({"g": np.repeat(np.arange(90), 2), "x": np.tile([0, 1], 90)}).assign(
    y=NOISE + np.repeat(NOISE[::-2], 2) > 0
)

# name: (formula, table, options, the advice)
CONFOUNDED = {
    "unstructured": ("y ~ (0 + C(x)|g)", VISITS, {}, "simpler term.*dispersion="),
    "with missing visits": ("y ~ (C(x)|g)", VISITS.iloc[1:-1], {}, "simpler term"),
    "independent": ("y ~ (1|g) + (0 + C(x)||g)", VISITS, {}, r"scale and var\(C\(x\)\[0\]"),
    "a line through two points": ("y ~ (x|g)", TWO, {}, "simpler term"),
    "a series of two": ("y ~ ar1(x|g)", TWO, {}, r"rho\(g\).*simpler term"),
    "a dispersion model": ("y ~ (0 + C(x)|g)", VISITS, {"dispersion": "~ C(x)"}, r"alone\.$"),
    "a level for each row": ("y ~ (0 + arm||row)", VISITS, {}, "Drop the term"),
    "and a model for its variance": (
        "y ~ (1|row)",
        VISITS,
        {"random_dispersion": {"row": "~ arm"}},
        "Drop the term",
    ),
    "a known identity": (
        "y ~ (1|row)",
        VISITS,
        {"random_cov": {"row": pd.DataFrame(np.eye(54))}},
        "total variance",
    ),
    "binary": ("y ~ x + (0 + C(x)|g)", ANSWERS, BINOMIAL, "binary response"),
}


@pytest.mark.parametrize("name", CONFOUNDED)
def test_confounding_with_the_residual_variance_is_named(name):
    formula, data, options, advice = CONFOUNDED[name]
    with pytest.warns(ConvergenceWarning, match=f"confounded with the residual variance.*{advice}"):
        results = hglm.hglm(formula, data, **options).fit("laplace" if name == "binary" else "auto")
    assert not results.converged
    assert np.isnan(results.bse.iloc[-1])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ (0 + C(x)|g)", {"var_weights": np.exp(NOISE[:54])}),
        ("y ~ (0 + C(x)|g)", {"freq_weights": 1 + np.arange(54) % 2}),
        ("y ~ (1|row)", {"random_dispersion": {"row": "~ x"}}),
        ("y ~ ar1(x|g)", {}),
    ],
)
def test_what_tells_effects_from_residuals_is_not_called_confounded(formula, options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        hglm.hglm(formula, VISITS, **options).fit()
    assert not [warning for warning in caught if "confounded" in str(warning.message)]


def test_a_grouping_twice_is_found_beside_a_series():
    with pytest.warns(ConvergenceWarning, match=r"determine var\(Intercept\|g\) and .*\|h\)"):
        hglm.hglm("y ~ (1|g) + (1|h) + ar1(x)", SLEEP.assign(h=-SLEEP.g)).fit()


@pytest.mark.parametrize("method", ["ela", "laplace"])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_reml_reports_separation_as_maximum_likelihood_does(family, method):
    rng = np.random.default_rng(1)
    data = {"a": np.repeat([0, 1, 2], 20), "g": np.tile(range(6), 10)}
    data["y"] = rng.binomial(1, 0.5, 60) * (data["a"] != 2)
    model = hglm.hglm("y ~ C(a) + (1|g)", data, family=family)
    with pytest.warns(ConvergenceWarning, match=r"Separation.*C\(a\)\[T.2\] are infinite"):
        results = model.fit(method=method, reml=True)
    assert not results.converged
    assert np.isnan(results.llf)


def many_rows(size=30_000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    return {"x": x, "y": 1 * (x > rng.logistic(size=size)), "g": np.arange(size) // 10}


@pytest.mark.parametrize(("family", "count"), [("binomial", 3), ("poisson", 40)])
def test_a_few_separated_rows_are_found_in_a_large_table(family, count):
    data = many_rows()
    data["rare"] = np.arange(len(data["y"])) % 700 == 0
    data["rare"][700 * count :] = False
    data["y"][data["rare"]] = 0
    with pytest.warns(ConvergenceWarning, match=r"Separation.*rare\S* are infinite"):
        assert not hglm.hglm("y ~ x + rare + (1|g)", data, family=family).fit().converged


def test_an_outlier_of_a_covariate_is_no_separation():
    data = many_rows()
    want = hglm.hglm("y ~ x", data, family="binomial").fit().params
    data["x"][0], data["y"][0] = 99_999, 1
    got = hglm.hglm("y ~ x", data, family="binomial").fit()
    assert got.converged
    np.testing.assert_allclose(got.params, want, atol=1e-3)
