import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import hglm
from hglm.errors import ModelError
from tests.results.analysis_models import DATA, fitted_covariances, linear


def test_ranks_at_known_parameters_against_dense_draws():
    fit, z = linear("crossed"), pd.get_dummies(DATA.k).to_numpy(float)
    variance = fit.params["var(Intercept|k)"]
    gain = variance * np.linalg.solve(sum(fitted_covariances("crossed")), z).T
    mean = gain @ (DATA.y - fit.predict(effects=False))
    draws = np.random.default_rng(0).multivariate_normal(
        mean, variance * (np.eye(7) - gain @ z), 50_000
    )
    ranks, table = stats.rankdata(draws, axis=1), fit.ranks("k", method="plugin", alpha=0.2)
    assert table["rank"].tolist() == list(range(1, 8))
    table = table.sort_index()
    assert_allclose(table["mean_rank"], ranks.mean(axis=0), atol=0.04)
    assert_allclose(
        table[["lowest", "highest"]].T, [(ranks == r).mean(axis=0) for r in (1, 7)], atol=0.015
    )
    limits = table[["lower", "upper"]].to_numpy().T
    for beyond, at in (
        (ranks < limits[0], ranks <= limits[0]),
        (ranks > limits[1], ranks >= limits[1]),
    ):
        assert (beyond.mean(axis=0) < 0.11).all()
        assert (at.mean(axis=0) > 0.09).all()


def test_a_variance_of_zero_ranks_nothing():
    for method in ("h", "plugin"):
        table = linear("boundary").ranks("g", method=method)
        assert (table[["rank", "lower", "upper"]] == [6.5, 1, 12]).all(axis=None)
    assert_allclose(table["highest"], 1 / 12, atol=0.025)


def test_a_slope_can_be_ranked():
    fit = linear("slopes")
    table = fit.ranks("g", "x", method="plugin")
    assert table.index.tolist() == fit.random_effects["g"]["x"].sort_values().index.tolist()
    assert np.corrcoef(table["rank"], table["mean_rank"])[0, 1] > 0.95
    with pytest.raises(ModelError, match="'Intercept', 'x'"):
        fit.ranks("g", "w")
    with pytest.raises(ModelError, match="The model has 'g'"):
        fit.ranks("school")
    with pytest.raises(ModelError, match="curve"):
        hglm.hglm("y ~ s(x, k=4)", DATA).fit().ranks("s(x)")
