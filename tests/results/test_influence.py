import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hglm
from hglm.errors import ConvergenceWarning
from tests.results.analysis_models import (
    DATA,
    LINEAR,
    X,
    by_frequency,
    fitted_covariances,
    gls,
    linear,
    moves,
)


@pytest.mark.parametrize("name", [name for name in LINEAR if name != "fixed only"])
def test_one_step_is_exact_given_the_variances(name):
    results, covariance = linear(name), sum(fitted_covariances(name))
    for group in results.cov_re:
        table = results.influence(group, "one-step")
        codes, y = (
            results._problem.design.groupings[results._group_index(group)].codes,
            results.model.endog,
        )
        kept = [codes != level for level in range(len(table))]
        rest = [gls(X[rows], y[rows], covariance[np.ix_(rows, rows)])[0] for rows in kept]
        assert_allclose(moves(results, table), results.fe_params.to_numpy() - rest, atol=1e-6)


@pytest.mark.parametrize("name", ["nested", "car", "random dispersion"])
def test_refits_are_fits_to_the_other_rows(name):
    formula, options, _ = LINEAR[name]
    rest = hglm.hglm(formula, DATA[DATA.g != 4], **options).fit()
    found = moves(linear(name), linear(name).influence("g"))[4]
    assert_allclose(found, linear(name).fe_params - rest.fe_params, atol=1e-4)


def test_many_levels_take_one_step_which_follows_the_refits():
    data = hglm.datasets.load("epilepsy")
    results = hglm.hglm(
        "y ~ lbase*trt + (1|subject)", data, family="poisson", random_dist="gamma"
    ).fit()
    quick, slow = results.influence(), results.influence(method="refit")
    assert set(quick.method) == {"one-step"}
    assert np.corrcoef(quick.cooks_d, slow.cooks_d)[0, 1] > 0.99


def test_influence_counts_frequencies_as_rows():
    fits = by_frequency("count ~ x + (1|g)", "poisson")
    pd.testing.assert_frame_equal(*(f.influence(method="one-step") for f in fits), atol=1e-4)


@pytest.mark.parametrize("method", ["refit", "one-step"])
def test_a_level_that_alone_determines_a_coefficient(method):
    results = hglm.hglm("y ~ x + I(g == 3) + (1|g)", DATA).fit()
    with pytest.warns(ConvergenceWarning, match=r"levels \[3\]"):
        table = results.influence(method=method)
    assert list(table.level[table.cooks_d.isna()]) == [3]
