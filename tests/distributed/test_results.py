"""The results of a Dask fit, against those in memory."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hglm
from hglm.errors import DataError, ModelError

assert_frame, assert_series = pd.testing.assert_frame_equal, pd.testing.assert_series_equal


@pytest.fixture(scope="module")
def counts(both):
    return both("count ~ x + f + (1|g)", family="poisson", random_dist="gamma", exposure="z")


@pytest.fixture(scope="module")
def nested(both):
    return both("y ~ x + (x|g) + (1|pupil)")


@pytest.fixture(scope="module")
def new(table):
    """Seen and unseen groups, labels of another dtype, gaps and a repeated index."""
    rows = table.iloc[:12].assign(g=lambda d: d.g.astype(float)).set_axis([3, 3, *range(10)])
    rows.iloc[[1, 4], rows.columns.get_indexer(["g", "pupil"])] = 999
    rows.iloc[2, rows.columns.get_loc("g")] = np.nan
    return rows


def test_summary_and_tests(counts, nested):
    parts, whole = counts
    assert str(parts.summary()) == str(whole.summary())
    assert_frame(parts.ratios(), whole.ratios())
    assert_frame(parts.wald_test_terms().table, whole.wald_test_terms().table)
    ratios = [r.delta_method(lambda params: np.exp(params["x"])).summary_frame() for r in counts]
    assert_frame(*ratios)
    frames = [results.summary_frame(ddf="satterthwaite") for results in nested]
    assert_frame(*frames, rtol=1e-3)


@pytest.mark.parametrize("method", ["wald", "h", "c2", "c3"])
def test_intervals(counts, method):
    parts, whole = counts
    limits = [results.conf_int(method=method) for results in counts]
    assert (limits[0] - limits[1]).abs().div(whole.bse, axis=0).max(axis=None) < 0.02
    effects = [results.ranef(method=method, scale="u") for results in (parts, whole)]
    assert_frame(*effects, rtol=0.03)


def test_profile_intervals_for_the_parameters(both):
    parts, whole = both("y ~ 1 + (1|g)")
    assert_frame(*(results.conf_int(method="profile") for results in (parts, whole)), rtol=1e-3)
    with pytest.raises(ModelError, match="for every effect"):
        parts.ranef(method="profile")


def test_h_confidence_with_dispersion_formulas(both):
    parts, whole = both("y ~ x + (1|g)", dispersion="~ z", random_dispersion={"g": "~ of_group"})
    gaps = parts.conf_int(method="h") - whole.conf_int(method="h")
    assert gaps.abs().div(whole.bse, axis=0).max(axis=None) < 0.05
    assert_series(parts.resid_pearson.compute(), whole.resid_pearson, atol=1e-3)


def test_joint_confidence(counts):
    parts, whole = (results.h_confidence() for results in counts)
    for what in (("g", 7), lambda params, effects: np.exp(params["x"])):
        assert parts.interval(what) == pytest.approx(whole.interval(what), abs=0.02)
    assert list(parts.draws(5).columns) == list(counts[1].params.index)
    with pytest.raises(ModelError, match="no level 99"):
        parts.interval(("g", 99))
    with pytest.raises(ModelError, match="all the rows"):
        parts.interval(lambda params, effects: effects["g"].iloc[0, 0])


def test_too_few_groups_have_no_confidence_distribution(in_parts, table):
    results = hglm.hglm("y ~ of_group + (1|g)", in_parts(table[table.g < 2])).fit()
    with pytest.raises(ModelError, match="improper"):
        results.conf_int(method="h")


def test_effects_of_nested_groups(nested):
    assert_frame(*(results.ranef(method="wald") for results in nested), atol=1e-3)


@pytest.mark.parametrize("name", ["fittedvalues", "resid", "resid_pearson", "resid_deviance"])
def test_rows_are_lazy_and_in_the_order_of_the_table(counts, name):
    with dask.callbacks.Callback(start=lambda graph: pytest.fail("it computed")):
        lazy = getattr(counts[0], name)
    assert isinstance(lazy, dd.Series)
    assert_series(lazy.compute(), getattr(counts[1], name), atol=1e-6)


def test_quantile_residuals_are_normal(counts):
    residuals = counts[0].resid_quantile(seed=1).compute()
    assert residuals.index.equals(counts[1].resid.index)
    assert stats.spearmanr(residuals, counts[1].resid_quantile()).statistic > 0.85
    assert not residuals.equals(counts[0].resid_quantile(seed=2).compute())


def test_residuals_join_the_table(table):
    data = dd.from_pandas(table, 3)
    joined = data.assign(resid=hglm.hglm("y ~ x + (1|g)", data).fit().resid).compute()
    wanted = table.assign(resid=hglm.hglm("y ~ x + (1|g)", table).fit().resid)
    assert_series(joined.resid, wanted.resid, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"which": "linear"}, {"marginal": True}, {"effects": False}]
)
def test_predictions(counts, in_parts, new, options):
    parts, whole = counts
    rows = new.drop(columns="g") if options.keys() & {"marginal", "effects"} else new
    wanted = whole.predict(rows, **options)
    assert_series(parts.predict(rows, **options), wanted, atol=1e-6)
    assert_series(parts.predict(in_parts(rows), **options).compute(), wanted, atol=1e-6)


def test_a_fit_in_memory_predicts_by_partition(counts, in_parts, table):
    whole, rows = counts[1], in_parts(table)
    with pytest.raises(DataError, match="map_partitions"):
        whole.predict(rows)
    assert_series(rows.map_partitions(whole.predict).compute(), whole.predict(table))


def test_labels_as_text_find_their_partition(counts, table):
    rows = table.iloc[:30]
    assert_series(counts[0].predict(rows.astype({"g": str})), counts[1].predict(rows), atol=1e-6)


def test_arrays_beside_a_table_in_memory_follow_their_rows(counts, new):
    rows, exposure = new.drop(columns="z").to_dict("list"), np.arange(1.0, 13)
    assert_series(*(r.predict(rows, exposure=exposure) for r in counts), atol=1e-6)
    assert counts[0].predict(new.iloc[:0]).empty


@pytest.mark.parametrize("method", ["wald", "h"])
def test_prediction_intervals(nested, in_parts, new, method):
    parts, whole = (results.get_prediction(new, method=method) for results in nested)
    np.testing.assert_allclose(parts.conf_int(0.1), whole.conf_int(0.1), atol=0.03)
    np.testing.assert_allclose(parts.predicted_mean, whole.predicted_mean, atol=1e-3)
    lazy = nested[0].get_prediction(in_parts(new), method=method).summary_frame()
    assert_frame(lazy.compute(), whole.summary_frame(), atol=0.03)


def test_a_level_that_moves_to_another_group_is_refused(nested, in_parts, table):
    moved = table.iloc[:5].assign(g=lambda d: (d.g + 1) % 40)
    with pytest.raises(DataError, match="another 'g'"):
        nested[0].predict(moved)
    with pytest.raises(DataError, match="another 'g'"):
        nested[0].predict(in_parts(moved)).compute()


def test_a_prediction_checks_its_input_at_once(counts, in_parts, table):
    with pytest.raises(DataError, match="no column 'x'"):
        counts[0].predict(in_parts(table.drop(columns="x")))
    with pytest.raises(DataError, match="Did you mean 'G'"):
        counts[0].predict(table.rename(columns={"g": "G"}))
    with pytest.raises(ModelError, match="which"):
        counts[0].predict(which="median")
    with pytest.raises(DataError, match="cannot be an array"):
        counts[0].predict(in_parts(table), exposure=np.ones(len(table)))


@pytest.mark.parametrize(
    "use",
    [
        lambda results: results.icc(),
        lambda results: results.simulate(),
        lambda results: results.model.endog,
        lambda results: results.model.modification(results.params),
        lambda results: results.conf_int(method="bootstrap"),
        lambda results: results.delta_method(lambda params, effects: 0),
        lambda results: hglm.anova(results, results.model.fit(reml=False)),
        pickle.dumps,
    ],
)
def test_what_needs_the_rows_says_so(counts, use):
    with pytest.raises(ModelError, match="Dask"):
        use(counts[0])
