"""Residuals and predictions of a Dask fit, against those in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import hglm
from hglm.errors import DataError, ModelError


@pytest.fixture(scope="module")
def new(table):
    """Seen and unseen groups, labels of another dtype, gaps and a repeated index."""
    rows = table.iloc[:12].assign(g=lambda d: d.g.astype(float)).set_axis([3, 3, *range(10)])
    rows.iloc[[1, 4], rows.columns.get_indexer(["g", "pupil"])] = 999
    rows.iloc[2, rows.columns.get_loc("g")] = np.nan
    return rows


@pytest.mark.parametrize("name", ["fittedvalues", "resid", "resid_pearson", "resid_deviance"])
def test_rows_are_lazy_and_in_the_order_of_the_table(counts, name):
    with dask.callbacks.Callback(start=lambda graph: pytest.fail("it computed")):
        lazy = getattr(counts[0], name)
    assert isinstance(lazy, dd.Series)
    assert_series_equal(lazy.compute(), getattr(counts[1], name), atol=1e-6)


def test_quantile_residuals_are_normal(counts):
    residuals = counts[0].resid_quantile(seed=1).compute()
    assert residuals.index.equals(counts[1].resid.index)
    assert stats.spearmanr(residuals, counts[1].resid_quantile()).statistic > 0.85
    assert not residuals.equals(counts[0].resid_quantile(seed=2).compute())


def test_residuals_join_the_table(table):
    data = dd.from_pandas(table, 3)
    joined = data.assign(resid=hglm.hglm("y ~ x + (1|g)", data).fit().resid).compute()
    wanted = table.assign(resid=hglm.hglm("y ~ x + (1|g)", table).fit().resid)
    assert_series_equal(joined.resid, wanted.resid, atol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"which": "linear"}, {"marginal": True}, {"effects": False}]
)
def test_predictions(counts, in_parts, new, options):
    parts, whole = counts
    rows = new.drop(columns="g") if options.keys() & {"marginal", "effects"} else new
    wanted = whole.predict(rows, **options)
    assert_series_equal(parts.predict(rows, **options), wanted, atol=1e-6)
    assert_series_equal(parts.predict(in_parts(rows), **options).compute(), wanted, atol=1e-6)


def test_a_fit_in_memory_predicts_by_partition(counts, in_parts, table):
    whole, rows = counts[1], in_parts(table)
    with pytest.raises(DataError, match="map_partitions"):
        whole.predict(rows)
    assert_series_equal(rows.map_partitions(whole.predict).compute(), whole.predict(table))


def test_labels_as_text_find_their_partition(counts, table):
    rows = table.iloc[:30]
    assert_series_equal(
        counts[0].predict(rows.astype({"g": str})), counts[1].predict(rows), atol=1e-6
    )


def test_arrays_beside_a_table_in_memory_follow_their_rows(counts, new):
    rows, exposure = new.drop(columns="z").to_dict("list"), np.arange(1.0, 13)
    assert_series_equal(*(r.predict(rows, exposure=exposure) for r in counts), atol=1e-6)
    assert counts[0].predict(new.iloc[:0]).empty


@pytest.mark.parametrize("method", ["wald", "h"])
def test_prediction_intervals(nested, in_parts, new, method):
    parts, whole = (results.get_prediction(new, method=method) for results in nested)
    np.testing.assert_allclose(parts.conf_int(0.1), whole.conf_int(0.1), atol=0.03)
    np.testing.assert_allclose(parts.predicted_mean, whole.predicted_mean, atol=1e-3)
    lazy = nested[0].get_prediction(in_parts(new), method=method).summary_frame()
    assert_frame_equal(lazy.compute(), whole.summary_frame(), atol=0.03)


def test_each_level_of_an_ordinal_response_has_a_lazy_column(grades, in_parts, new):
    parts, whole = grades
    assert_frame_equal(parts.predict().compute(), whole.predict(), atol=1e-4)
    lazy = parts.get_prediction(in_parts(new[:4])).summary_frame()
    assert_frame_equal(lazy.compute(), whole.get_prediction(new[:4]).summary_frame(), atol=1e-3)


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
