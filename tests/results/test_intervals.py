import numpy as np
import pandas as pd
import pytest
from scipy import special

import hglm
from hglm.errors import ConvergenceWarning, ModelError
from tests.results.analysis_models import DATA, LINEAR, counts, linear, sleepstudy

Z = special.ndtri(0.975)


@pytest.mark.parametrize("name", LINEAR)
def test_limits_enclose_the_estimates_and_stay_in_range(name):
    results = linear(name)
    limits, params = results.conf_int(), results.params
    assert list(limits.columns) == [0, 1]
    assert limits.index.equals(params.index)
    assert np.isfinite(limits).all(axis=None)
    assert (limits[0] <= params).all()
    assert (params < limits[1]).all()
    assert (limits[0][params.index.str.match("var|scale")] >= 0).all()
    assert (results.conf_int(0.2)[1] < limits[1]).all()


def test_the_scale_of_each_kind_of_limit():
    results = linear("ar1")
    estimate, error = results.params.to_numpy(), Z * results.bse.to_numpy()
    for side, sign in enumerate((-1, 1)):
        want = estimate * np.exp(sign * error / estimate)
        want[:2] = (estimate + sign * error)[:2]
        want[3] = np.tanh(np.arctanh(estimate[3]) + sign * error[3] / (1 - estimate[3] ** 2))
        np.testing.assert_allclose(results.conf_int()[side], want, rtol=1e-9)


def test_a_zero_variance_is_bounded_by_the_curvature_in_its_root():
    data = hglm.datasets.load("dyestuff2")
    results = hglm.hglm("Yield ~ 1 + (1|Batch)", data).fit()
    between = 5 * data.groupby("Batch").Yield.mean().var(ddof=0)
    curvature = 30 / results.scale * (1 - between / results.scale)
    np.testing.assert_allclose(results.conf_int().iloc[1], [0, Z**2 / curvature], rtol=1e-3)


def test_a_variance_near_zero_has_a_finite_upper_limit():
    data = hglm.datasets.load("dyestuff2")
    means = data.groupby("Batch").Yield.transform("mean")
    within = data.Yield - means
    target = 1.01 * (within**2).sum() / 24 / 5
    y = within + (means - means.mean()) * np.sqrt(target / means.var(ddof=0))
    results = hglm.hglm("y ~ 1 + (1|Batch)", data.assign(y=y)).fit()
    assert 0 < results.params.iloc[1] < 0.05
    assert 2 * results.bse.iloc[1] < results.conf_int().iloc[1, 1] < 15 * results.bse.iloc[1]


def test_separation_gives_no_limits_and_no_confident_prediction():
    data = DATA.assign(y=(DATA.y > 3) & (DATA.t > 1), early=DATA.t <= 1)
    with pytest.warns(ConvergenceWarning):
        results = hglm.hglm("y ~ early + (1|g)", data, family="binomial").fit()
    assert results.conf_int().iloc[1].isna().all()
    limits = results.get_prediction(data[data.early]).conf_int()
    assert (limits[:, 1] > 0.99).all()


def test_effects_have_the_errors_of_the_inverse_h_information():
    results = counts(random_dist="gamma")
    information = results.model.h_information(results.params, results.random_effects)
    table = results.ranef(method="wald")
    want = np.sqrt(np.diag(np.linalg.inv(information)))[len(results.params) :]
    np.testing.assert_allclose(table.se, want, rtol=2e-3)
    np.testing.assert_allclose(table.upper - table.estimate, Z * table.se)
    ratios = results.ranef(scale="u", method="wald")
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(ratios[columns], np.exp(table[columns]))
    np.testing.assert_allclose(ratios.se, ratios.estimate * table.se)


def test_the_table_of_effects_matches_random_effects():
    results = sleepstudy()
    table = results.ranef("Subject", method="wald")
    assert list(table) == ["group", "level", "term", "estimate", "se", "lower", "upper"]
    wide = table.pivot(index="level", columns="term", values="estimate")[["Intercept", "Days"]]
    np.testing.assert_allclose(wide, results.random_effects["Subject"])


def test_stacked_groups_keep_their_own_labels():
    data = DATA.assign(g=DATA.g + 2**60, k=DATA.k + 0.5, h=pd.to_datetime(DATA.h, unit="D"))
    levels = hglm.hglm("y ~ (1|g) + (1|k) + (1|h)", data).fit().ranef(method="wald").level
    assert list(levels) == [x for name in "gkh" for x in sorted(data[name].unique())]
    assert levels[1] - levels[0] == 1


def test_no_random_term_gives_an_empty_table():
    assert linear("fixed only").ranef().shape == (0, 7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.conf_int(95), "0.05 for a 95%"),
        (lambda r: r.conf_int("h"), "alpha"),
        (lambda r: r.conf_int(np.nan), "alpha"),
        (lambda r: r.conf_int(method="plugin"), "as known"),
        (lambda r: r.conf_int(method="bayes"), "'bootstrap'"),
        (lambda r: r.conf_int(drawz=5), "drawz"),
        (lambda r: r.ranef(scale="w"), "'u'"),
        (lambda r: r.ranef("subject"), "Subject"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ModelError, match=message):
        call(sleepstudy())
