"""What must hold for every family under every link."""

import itertools

import mpmath as mp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from hglm.errors import DataError, ModelError
from hglm.families import Family, get_family, lookup

FAMILIES = {
    name: kind
    for name, kind in lookup.FAMILIES.items()
    if issubclass(kind, Family) and not kind.is_survival
}
every_link = pytest.mark.parametrize(
    "family",
    [kind(link()) for kind in FAMILIES.values() for link in kind.links],
    ids=lambda family: f"{family.name}-{family.link.name}",
)
every_family = pytest.mark.parametrize("family", [*map(get_family, FAMILIES)], ids=FAMILIES)

MU = np.array([0.15, 0.4, 0.55, 0.7, 0.9])
WEIGHTS = np.array([2.0, 4.0, 1.0, 5.0, 3.0])
FREQUENCY = np.array([1.0, 3.0, 2.0, 1.0, 0.5])


@pytest.fixture(autouse=True)
def _as_the_core_calls():
    with np.errstate(all="ignore"):
        yield


def response(family):
    if family.name == "binomial":
        return np.array([0, 0.25, 1, 0.8, 1])
    return np.array([0.0, 1, 0, 7, 2] if family.discrete else [0.2, 1.1, 0.5, 3, 0.7])


def scale(family):
    return 0.6 if family.has_scale else None


def log_density(family, y, eta, phi, weights=None, frequency=None):
    (value,) = family.kernel(family.prepare(y, weights, frequency), eta, phi, 0)
    return value + family.constant(y, weights, frequency, phi)[0]


def scipy_law(family, mu, phi, w):
    """The law of y, or of the count wy for a discrete family."""
    phi = phi or 1.0
    return {
        "gaussian": lambda: stats.norm(mu, np.sqrt(phi / w)),
        "binomial": lambda: stats.binom(w, mu),
        "poisson": lambda: stats.poisson(w * mu),
        "negativebinomial": lambda: stats.nbinom(w / phi, 1 / (1 + phi * mu)),
        "gamma": lambda: stats.gamma(w / phi, scale=mu * phi / w),
        "exponential": lambda: stats.gamma(w, scale=mu / w),
        "inverse_gaussian": lambda: stats.invgauss(mu * phi / w, scale=w / phi),
    }[family.name]()


@every_link
@pytest.mark.parametrize("weighted", [False, True])
def test_density_and_cdf_match_scipy(family, weighted):
    y, phi = response(family), scale(family)
    weights, w = (WEIGHTS, WEIGHTS) if weighted else (None, 1)
    if family.name == "binomial":
        y = y if weighted else np.rint(y)
    elif family.discrete:
        y = y / w
    family.validate(y, weights, "y")
    law = scipy_law(family, MU, phi, w)
    x = np.rint(y * w) if family.discrete else y
    expected = law.logpmf(x) if family.discrete else law.logpdf(x)
    eta = family.link.link(MU)
    assert_allclose(log_density(family, y, eta, phi, weights), expected, 1e-12)
    assert_allclose(log_density(family, y, eta, phi, weights, FREQUENCY), FREQUENCY * expected)
    assert_allclose(family.cdf(y, MU, phi, weights), law.cdf(x), 1e-12)
    assert_allclose(family.cdf_below(y, MU, phi, weights), law.cdf(x - family.discrete), 1e-12)
    assert_allclose(family.variance(MU, phi) / w, law.var() / w ** (2 * family.discrete))


@pytest.mark.parametrize(
    ("name", "theirs"),
    [
        ("gaussian", sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("negativebinomial", sm.families.NegativeBinomial(alpha=0.6)),
        ("gamma", sm.families.Gamma()),
        ("inverse_gaussian", sm.families.InverseGaussian()),
        ("binomial", sm.families.Binomial()),
    ],
)
def test_weights_and_deviances_match_statsmodels(name, theirs):
    family = get_family(name)
    y, phi = response(family), scale(family)
    deviance = theirs.resid_dev(y, MU, WEIGHTS) ** 2
    assert_allclose(family.deviance(y, MU, phi, WEIGHTS), deviance, 1e-12)
    y, weights = np.rint(y) if family.discrete else y, WEIGHTS + 0.3
    family.validate(y, weights, "y")
    expected = theirs.loglike_obs(y, MU, weights, 1.0 if family.discrete else phi)
    assert_allclose(log_density(family, y, family.link.link(MU), phi, weights), expected, 1e-12)


@every_link
def test_derivatives_match_finite_differences(family):
    y, phi, eta, step = response(family), scale(family), family.link.link(MU), 1e-6
    rows = family.prepare(y, WEIGHTS, FREQUENCY)
    terms = family.kernel(rows, eta, phi, 3)
    up, down = (family.kernel(rows, eta + h, phi, 2) for h in (step, -step))
    assert_allclose(terms[1:], np.subtract(up, down) / (2 * step), 1e-6, 1e-7)
    for order in range(3):
        assert_array_equal(family.kernel(rows, eta, phi, order), terms[: order + 1])

    scales = [phi and phi * np.exp(h) for h in (step, -step)]
    up, down = (family.kernel(rows, eta, moved, 2) for moved in scales)
    for order in range(3):
        expected = np.subtract(up, down)[: order + 1] / (2 * step)
        assert_allclose(family.scale_derivatives(rows, eta, phi, order), expected, 1e-6, 1e-7)
    for values in (y, y if family.name == "binomial" else y / WEIGHTS):
        up, down = (family.constant(values, WEIGHTS, FREQUENCY, moved)[0] for moved in scales)
        slope = family.constant(values, WEIGHTS, FREQUENCY, phi)[1]
        assert_allclose(slope, (up - down) / (2 * step), 1e-6, 1e-8)


@every_link
def test_working_weights_are_the_curvature_at_the_mean(family):
    eta, phi, trials = family.link.link(MU), scale(family), 20 * WEIGHTS
    curvature = -family.kernel(family.prepare(MU, trials, None), eta, phi, 2)[2]
    assert_allclose(family.working_weights(eta, phi, trials), curvature, 1e-10)


@every_link
@pytest.mark.parametrize("size", [1.0, 1e12])
def test_far_nodes_are_finite_and_padding_adds_nothing(family, size):
    reach = np.array([0, 1e-300, 1e-20, 0.5, 40, 260, 720, 9000])
    eta = np.concatenate([-reach, reach])
    y, weights = response(family)[:, None], WEIGHTS[:, None]
    y, weights = (y, weights * size) if family.name == "binomial" else (y * size, weights)
    lower, upper = family.link.domain(*family.mean_range)
    valid, phi = (eta > lower) & (eta < upper), scale(family)
    rows = family.prepare(y, weights, None)
    terms = np.array(family.kernel(rows, eta, phi, 3))
    assert np.isfinite(terms[..., valid]).all()
    assert (terms[0] <= 1e-9).all()
    assert np.abs(terms[1:]).max() <= 1e150
    assert (terms[0][:, ~valid] == -np.inf).all()
    assert not terms[1:, :, ~valid].any()
    assert np.isfinite(family.scale_derivatives(rows, eta, phi, 2)).all()
    assert np.isfinite(family.working_weights(eta[valid], phi, None)).all()

    for padding in [(y, weights, 0 * y), (0 * y, 0 * y, 0 * y), (y, 0 * y, None)]:
        rows = family.prepare(*padding)
        assert not np.any(family.kernel(rows, eta, phi, 3))
        assert not np.any(family.scale_derivatives(rows, eta, phi, 2))
        assert not np.any(family.constant(*padding, phi))


@every_link
def test_tiles_broadcast_and_results_are_fresh(family):
    y = np.stack([response(family)] * 2)[..., None]
    eta = family.link.link(np.random.default_rng(0).uniform(0.1, 0.9, (3, 2, 5, 4)))
    phi = np.linspace(0.5, 1, 4) if family.has_scale else None
    rows = family.prepare(y, WEIGHTS[:, None], None)
    inputs = [x for x in (y, eta, phi, *rows) if x is not None]
    for x in inputs:
        x.flags.writeable = False
    assert all(x is None or x.shape == y.shape for x in rows)
    one = family.prepare(y[1, 3, 0], WEIGHTS[3], None)
    for method, order in [(family.kernel, 3), (family.scale_derivatives, 2)]:
        terms = method(rows, eta, phi, order)
        assert all(term.shape == eta.shape and term.flags.writeable for term in terms)
        assert not any(np.shares_memory(*pair) for pair in itertools.combinations(terms, 2))
        single = method(one, eta[2, 1, 3, 3], 1.0 if family.has_scale else None, order)
        assert_allclose([term[2, 1, 3, 3] for term in terms], single, 1e-12, 1e-12)


def exact_log_density(name, y, eta, phi, trials=1):
    y, eta, gammaln = mp.mpf(y), mp.mpf(eta), mp.loggamma
    if name == "binomial":
        choose = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
        return choose + y * eta - trials * mp.log1p(mp.exp(eta))
    if name == "poisson":
        return y * eta - mp.exp(eta) - gammaln(y + 1)
    k = 1 / mp.mpf(phi)
    if name == "gamma":
        return k * (mp.log(k * y) - eta - y * mp.exp(-eta)) - gammaln(k) - mp.log(y)
    choose = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return choose + y * (eta - mp.log(k)) - (y + k) * mp.log1p(mp.exp(eta) / k)


@pytest.mark.parametrize(
    ("name", "y", "phi", "trials"),
    [
        ("poisson", 9e4, None, None),
        ("poisson", 1e12, None, None),
        ("binomial", 3e11, None, 1e12),
        ("binomial", 7e8, None, 1e9),
        ("binomial", 3, None, 1e12),
        ("binomial", 1e12 - 3, None, 1e12),
        ("negativebinomial", 9e4, 2.0, None),
        ("negativebinomial", 1e12, 1e-14, None),
        ("negativebinomial", 1e12, 0.5, None),
        ("negativebinomial", 1e12, 1e5, None),
        ("negativebinomial", 3, 1e5, None),
        ("gamma", 5.0, 1e-12, None),
        ("gamma", 5.0, 1e6, None),
    ],
)
def test_huge_counts_and_extreme_scales_match_mpmath(name, y, phi, trials):
    family = get_family(name)
    centre = np.log(y / (trials - y)) if trials else np.log(y)
    eta = centre + np.array([-30, -0.5, -1e-6, 0, 2e-6, 1.5, 30])
    with mp.workdps(60):
        exact = [float(exact_log_density(name, y, x, phi, mp.mpf(trials or 1))) for x in eta]
    ours = log_density(family, np.array([y / (trials or 1)]), eta, phi, trials)
    assert_allclose(ours, exact, 1e-10, 1e-8)


@pytest.mark.parametrize("phi", [1e-12, 1e-6, 0.05, 30.0])
@pytest.mark.parametrize("y", [0.0, 1.0, 14.0, 5000.0])
def test_negative_binomial_scale_derivatives_keep_relative_accuracy(y, phi):
    family, eta = get_family("negativebinomial"), np.array([-8.0, 0.4, 3.0, 12.0, 60.0])
    ours = family.scale_derivatives(family.prepare(y, None, None), eta, phi, 2)
    ours[0] += family.constant(y, None, None, phi)[1]

    def density(x, log_phi):
        return exact_log_density("negativebinomial", y, x, mp.exp(log_phi))

    with mp.workdps(60):
        exact = [[float(mp.diff(density, (x, mp.log(phi)), (k, 1))) for x in eta] for k in range(3)]
    # With y = 1 the two parts are ∓φ/2, and their sum is far smaller for a small mean.
    assert_allclose(ours, exact, 1e-9, 1e-14 * phi * (y == 1))


@pytest.mark.parametrize("phi", [0.0, 1e-30])
def test_negative_binomial_reaches_the_poisson_limit(phi):
    family, y = get_family("negativebinomial"), np.array([0.0, 1, 0, 7, 2])
    assert_allclose(log_density(family, y, np.log(MU), phi), stats.poisson.logpmf(y, MU), 1e-12)
    assert_allclose(family.cdf(y, MU, phi, None), stats.poisson.cdf(y, MU), 1e-12)
    draws = family.draw(np.random.default_rng(0), np.full(20_000, 3.0), phi, None)
    assert draws.var() == pytest.approx(3, rel=0.05)


def test_negative_binomial_tails_stay_linear_past_the_cap():
    eta = np.array([-5000.0, 5000.0])
    exact = [float(exact_log_density("negativebinomial", 4, x, 50)) for x in eta]
    assert_allclose(log_density(get_family("negativebinomial"), 4.0, eta, 50.0), exact, 1e-12)


@pytest.mark.parametrize(
    ("link", "log_mean", "eta"),
    [
        ("logit", lambda x: -mp.log1p(mp.exp(-x)), [-3000, -40, 40]),
        ("probit", lambda x: mp.log(mp.ncdf(x)), [-3000, -40, -9, 9]),
        ("cauchit", lambda x: mp.log(0.5 + mp.atan(x) / mp.pi), [-3000, 3000]),
        ("cloglog", lambda x: mp.log(-mp.expm1(-mp.exp(x))), [-3000, -40, 3]),
        ("loglog", lambda x: -mp.exp(-x), [-150, -6.6, -4, 40]),
    ],
)
def test_binomial_tails_match_mpmath(link, log_mean, eta):
    with mp.workdps(80):
        exact = np.array([[float(mp.diff(log_mean, x, k)) for x in eta] for k in range(4)])
    eta = np.array(eta, dtype=float)
    family = get_family("binomial", link)
    assert_allclose(
        family.kernel(family.prepare(1.0, None, None), eta, None, 3), exact, 1e-9, 1e-30
    )
    mirror = get_family("binomial", {"cloglog": "loglog", "loglog": "cloglog"}.get(link, link))
    failure = mirror.kernel(mirror.prepare(0.0, None, None), -eta, None, 3)
    assert_allclose(failure, exact * [[1], [-1], [1], [-1]], 1e-9, 1e-30)


@every_family
def test_draws_follow_the_cdf_and_are_valid_responses(family):
    rng, phi = np.random.default_rng(1), scale(family)
    mu, weights = np.repeat(MU, 4000), np.repeat(WEIGHTS, 4000)
    y = family.draw(rng, mu, phi, weights)
    family.validate(y, weights, "y")
    uniform = rng.uniform(family.cdf_below(y, mu, phi, weights), family.cdf(y, mu, phi, weights))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert family.draw(rng, MU, phi, None).shape == MU.shape


@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian"])
def test_draws_stay_positive_at_a_huge_scale(name):
    assert get_family(name).draw(np.random.default_rng(0), np.ones(1000), 1e9, None).min() > 0


def test_draws_refuse_what_has_no_distribution():
    rng = np.random.default_rng(0)
    with pytest.raises(ModelError, match=r"mean 1\.2.*log link"):
        get_family("binomial", "log").draw(rng, np.array([0.5, 1.2]), None, None)
    with pytest.raises(ModelError, match=r"whole numbers of trials, and 2\.5"):
        get_family("binomial").draw(rng, np.array([0.5]), None, np.array([2.5]))


@every_link
def test_start_is_a_valid_mean(family):
    y = response(family) - 0.5 * (family.name == "gaussian")
    eta = family.link.link(family.start(y, WEIGHTS))
    assert np.isfinite(eta).all()
    assert np.isfinite(log_density(family, y, eta, scale(family), WEIGHTS)).all()


def test_deviance_is_zero_at_a_mean_on_the_boundary():
    edge = np.array([0.0, 1.0])
    assert_allclose(get_family("binomial").deviance(edge, edge, None, None), 0, atol=1e-300)
    assert_allclose(get_family("poisson").deviance(edge, edge, None, None), 0, atol=1e-300)


@pytest.mark.parametrize(
    ("name", "y", "weights", "message"),
    [
        ("gaussian", [1, np.inf], None, "not finite.*inf"),
        ("poisson", [1, -1], None, "negative.*1 of 2 rows: -1"),
        ("poisson", [1, 2.5], None, r"2\.5.*exposure"),
        ("poisson", [1, 1e6 + 0.5], None, r"1000000\.5"),
        ("poisson", [1, 2.5], [1, 3], r"rates.*2\.5"),
        ("negativebinomial", [0.5, 2], None, r"0\.5"),
        ("binomial", [0, 2], None, "more successes than trials.*: 2"),
        ("binomial", [0, 0.5], None, r"no numbers of trials.*0\.5"),
        ("binomial", [0, 0.25], [4, 10], r"no whole number of successes.*0\.25"),
        ("binomial", [0, 0.4], [4, 2.5], "not whole numbers of trials"),
        ("binomial", [0.33, 0.67], [3, 301], r"1 of 2 rows: 0\.67"),
        ("gamma", [0, 2], None, "zero or negative.*positive"),
        ("exponential", [-3, 2], None, "-3"),
        ("inverse_gaussian", [0, 2], None, "zero or negative"),
    ],
)
def test_a_response_outside_the_support_is_refused(name, y, weights, message):
    with pytest.raises(DataError, match=f"'cases'.*{message}"):
        get_family(name).validate(np.array(y), weights and np.array(weights), "cases")


def test_a_log_link_refuses_a_gaussian_response_with_no_positive_value():
    with pytest.raises(DataError, match="identity"):
        get_family("gaussian", "log").validate(np.array([-1.0, 0.0]), None, "y")


@pytest.mark.parametrize("blur", [lambda y: y.round(2), lambda y: y.round(4), np.float32])
def test_rounded_proportions_stand_for_their_counts(blur):
    family, successes, trials = get_family("binomial"), np.array([1, 2, 40]), np.array([3, 7, 61])
    y = blur(successes / trials)
    family.validate(y, trials, "y")
    expected = stats.binom.logpmf(successes, trials, 0.5)
    assert_allclose(log_density(family, y, np.zeros(3), None, trials), expected, 1e-12)


def test_tiny_rates_are_not_taken_for_zero_counts():
    counts, exposure = np.array([0.0, 2, 5]), 1e10
    ours = log_density(get_family("poisson"), counts / exposure, np.log(3e-10), None, exposure)
    assert_allclose(ours, stats.poisson.logpmf(counts, 3), 1e-12)
