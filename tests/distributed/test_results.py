"""The results of a Dask fit, against those in memory."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import hglm
from hglm.errors import LimitError, ModelError


def test_summary_and_tests(counts, nested):
    parts, whole = counts
    assert str(parts.summary()) == str(whole.summary())
    assert_frame_equal(parts.ratios(), whole.ratios())
    assert_frame_equal(parts.wald_test_terms().table, whole.wald_test_terms().table)
    ratios = [r.delta_method(lambda params: np.exp(params["x"])).summary_frame() for r in counts]
    assert_frame_equal(*ratios)
    frames = [results.summary_frame(ddf="satterthwaite") for results in nested]
    assert_frame_equal(*frames, rtol=1e-3)
    assert_frame_equal(*(results.anova() for results in counts), rtol=1e-3)


@pytest.mark.parametrize("method", ["wald", "h", "c2", "c3"])
def test_intervals(counts, method):
    parts, whole = counts
    limits = [results.conf_int(method=method) for results in counts]
    assert (limits[0] - limits[1]).abs().div(whole.bse, axis=0).max(axis=None) < 0.02
    effects = [results.ranef(method=method, scale="u") for results in (parts, whole)]
    assert_frame_equal(*effects, rtol=0.03)


def test_profile_intervals_for_the_parameters(both):
    parts, whole = both("y ~ 1 + (1|g)")
    assert_frame_equal(
        *(results.conf_int(method="profile") for results in (parts, whole)), rtol=1e-3
    )
    assert_frame_equal(*(results.ranef(method="profile") for results in (parts, whole)), atol=1e-3)


def test_h_confidence_with_dispersion_formulas(both):
    parts, whole = both("y ~ x + (1|g)", dispersion="~ z", random_dispersion={"g": "~ of_group"})
    for method in ("h", "c2"):
        differences = parts.conf_int(method=method) - whole.conf_int(method=method)
        assert differences.abs().div(whole.bse, axis=0).max(axis=None) < 0.05
    assert_series_equal(parts.resid_pearson.compute(), whole.resid_pearson, atol=1e-3)


def test_joint_confidence(counts):
    parts, whole = (results.h_confidence() for results in counts)
    for what in (("g", 7), lambda params, effects: np.exp(params["x"])):
        assert parts.interval(what) == pytest.approx(whole.interval(what), abs=0.02)
    assert list(parts.draws(5).columns) == list(counts[1].params.index)
    with pytest.raises(ModelError, match="no level 99"):
        parts.interval(("g", 99))


def test_joint_draws_of_different_partitions_are_independent(nested, too_many_rows):
    parts, whole = (results.ranks("g", method="c3", draws=1024).sort_index() for results in nested)
    assert (parts["rank"] == whole["rank"]).all()
    assert_frame_equal(parts[["lower", "upper"]], whole[["lower", "upper"]], atol=3)
    (effects, _), (wanted, _) = (r.h_confidence("c3", 1024)._joint_draws[1] for r in nested)
    np.testing.assert_allclose(np.corrcoef(effects[:, 0]), np.corrcoef(wanted[:, 0]), atol=0.2)


def test_too_few_groups_have_no_confidence_distribution(in_parts, table):
    results = hglm.hglm("y ~ of_group + (1|g)", in_parts(table[table.g < 2])).fit()
    with pytest.raises(ModelError, match="improper"):
        results.conf_int(method="h")


def test_effects_of_nested_groups(nested):
    assert_frame_equal(*(results.ranef(method="wald") for results in nested), atol=1e-3)


FIGURES = {
    "icc": lambda r: r.icc(),
    "r_squared": lambda r: r.r_squared(),
    "conditional_aic": lambda r: [r.conditional_aic(), r.conditional_aic(corrected=True)],
    "coef": lambda r: r.coef()["g"],
    "influence": lambda r: r.influence("g", "one-step").select_dtypes("number"),
}


@pytest.mark.parametrize("name", FIGURES)
def test_sums_over_the_rows(counts, nested, grades, frailty, too_many_rows, name):
    for fits in (counts, nested, grades, frailty):
        np.testing.assert_allclose(*map(FIGURES[name], fits), rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.marginal_means("f", by="time", weights="cells", at={"time": [1, 4]}),
        lambda r: r.marginal_means("inner", weights="proportional", which="population"),
        lambda r: r.marginal_effects(["x", "f", "time", "inner"], by="f"),
        lambda r: r.marginal_effects("x", by="inner", method="c3", draws=512).contrast(),
    ],
)
def test_marginal_means_and_effects(transformed, too_many_rows, ask):
    assert_frame_equal(*(ask(r).summary_frame() for r in transformed), rtol=0.01, atol=1e-3)


def test_a_step_in_any_partition_has_no_slope(transformed):
    with pytest.raises(ModelError, match="step function"):
        transformed[0].marginal_effects("z")


@pytest.fixture(scope="module")
def transformed(both):
    terms = "poly(x, 2) + f*inner + C(time) + cut(z, 3) + I(date.dt.year - 1970)"
    return both(f"count ~ {terms} + (1|g)", family="poisson", random_dist="gamma", freq_weights="w")


def test_survival_curves(frailty, table, too_many_rows):
    for ask in (
        lambda r: r.predict_survival(table[:3], [10, 50]),
        lambda r: r.predict_survival(table[:3], marginal=True),
        lambda r: r.baseline_hazard([5, 50]),
    ):
        assert_frame_equal(*map(ask, frailty), rtol=1e-3)


def test_plots_draw_a_share_of_many_rows(counts, too_many_rows):
    points = counts[0].plot_residuals("fitted").axes[0].lines[0].get_xydata()
    assert 80 < len(points) < 105
    assert np.isin(points[:, 0].round(4), counts[1].fittedvalues.round(4)).mean() > 0.9


NEEDS_ROWS = {
    "exog": lambda r: r.model.exog,
    "hloglike": lambda r: r.model.hloglike(r.params, r.random_effects),
    "delta": lambda r: r.delta_method(lambda params, effects: effects["g"].sum()).se,
    "schoenfeld": lambda r: r.resid_schoenfeld(),
    "proportional": lambda r: r.test_proportional_hazards(),
    "baseline": lambda r: r.baseline_hazard(),
}


@pytest.mark.parametrize("name", NEEDS_ROWS)
def test_what_needs_the_rows_in_one_place(frailty, request, name):
    np.testing.assert_allclose(*map(NEEDS_ROWS[name], frailty), rtol=1e-3, atol=1e-4)
    request.getfixturevalue("too_many_rows")
    with pytest.raises(LimitError, match="at most 100 to the client"):
        NEEDS_ROWS[name](frailty[0].model.fit())


def test_kenward_roger_adds_over_the_partitions(both):
    fits = both("y ~ x + f + (1|g)", fit={"reml": True})
    assert_frame_equal(*(results.anova(ddf="kenward-roger") for results in fits), rtol=1e-3)
