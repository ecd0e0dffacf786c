"""Simulating from a Dask fit, and fitting it again."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import hglm
from hglm.errors import ApproximationWarning, DataError


def test_draws_are_lazy_and_have_the_models_moments(both, too_many_rows):
    parts, whole = both("y ~ x + (1|g)")
    with dask.callbacks.Callback(start=lambda graph: pytest.fail("it computed")):
        lazy = parts.simulate(400, seed=1)
    draws, (variance, scale) = lazy.compute(), whole.params.iloc[-2:]
    assert_frame_equal(draws, parts.simulate(400, seed=1).compute())
    assert draws.index.equals(whole.resid.index)
    errors = draws.sub(whole.predict(effects=False), axis=0)
    codes = whole._problem.design.groupings[0].codes
    is_same = (codes[:, None] == codes) & ~np.eye(len(codes), dtype=bool)
    products = (errors @ errors.T).to_numpy() / 400
    assert np.diag(products).mean() == pytest.approx(variance + scale, rel=0.03)
    assert products[is_same].mean() == pytest.approx(variance, rel=0.05)
    assert np.abs(products[codes[:, None] != codes]).max() < 0.4 * (variance + scale)


def test_a_draw_is_fitted_where_it_is(both, frailty, grades, too_many_rows):
    weighted = both("yes ~ x + (1|g)", family="binomial", freq_weights="w")
    for parts, whole in (weighted, frailty, grades):
        response = parts.simulate(2)[1]
        found, wanted = parts.refit(response), whole.refit(response.compute())
        assert isinstance(found.resid_quantile(), dd.Series)
        assert found.llf == pytest.approx(wanted.llf, abs=1e-4)
        np.testing.assert_allclose(found.params, wanted.params, atol=1e-3)


def test_a_column_of_the_table_in_other_units(in_parts, table, too_many_rows):
    data = in_parts(table)
    results = hglm.hglm("y ~ x + (1|g)", data).fit()
    wanted = hglm.hglm("I(1e6 * count) ~ x + (1|g)", table).fit()
    np.testing.assert_allclose(results.refit(1e6 * data["count"]).params, wanted.params, rtol=1e-4)
    for other in (
        dd.from_pandas(table, 4).y,
        data.y.repartition(npartitions=2),
        data.y[data.w > 0],
    ):
        with pytest.raises(DataError, match="partitions and the index"):
            results.refit(other)


def test_a_small_table_is_simulated_as_in_memory(counts):
    tests = [results.test_overdispersion(5) for results in counts]
    assert tests[0].expected == pytest.approx(tests[1].expected, rel=1e-3)
    assert counts[0].refit(counts[1].simulate()[0]).llf == pytest.approx(
        counts[1].refit(counts[1].simulate()[0]).llf
    )


@pytest.mark.slow
def test_the_bootstrap_and_simulated_tests_on_the_workers(counts, too_many_rows):
    parts, whole = counts
    with pytest.warns(ApproximationWarning, match="rough"):
        draws = parts.h_confidence("bootstrap", draws=30, n_jobs=2).draws(30)
    assert ((draws.mean() - whole.params).abs() < whole.bse).all()
    np.testing.assert_allclose(draws.std(), whole.bse, rtol=0.45)
    for test in ("test_overdispersion", "test_zero_inflation"):
        found, wanted = (getattr(results, test)(3) for results in counts)
        assert found.statistic == pytest.approx(wanted.statistic, rel=0.01)
        assert found.expected == pytest.approx(wanted.expected, rel=0.2)
