import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import ApproximationWarning, ConvergenceWarning, ModelError
from tests.inference.hconfidence.direct import one_way


def assert_no_intervals(results, reason, **options):
    """The parameters' intervals are refused, and the effects come without theirs."""
    with pytest.raises(ModelError, match=reason):
        results.conf_int(**({"method": "h"} | options))
    with pytest.warns(ApproximationWarning, match=f"no interval.*{reason}"):
        table = results.ranef(**options)
    effects = [own.to_numpy().ravel() for own in results.random_effects.values()]
    np.testing.assert_allclose(table.estimate, np.concatenate(effects), atol=1e-9)
    assert table[["se", "lower", "upper"]].isna().all(axis=None)


def test_c2_needs_one_group_more_than_c1():
    results = hglm.hglm("y ~ 1 + (1|g)", one_way("gaussian", 2, seed=0)).fit()
    assert np.isfinite(results.conf_int(method="h").to_numpy()).all()
    with pytest.raises(ModelError, match=r'too few groups.*method="h"'):
        results.conf_int(method="c2")


def test_group_level_covariates_use_up_groups():
    data = one_way("gaussian", 3, seed=0).assign(within=np.tile(np.arange(5), 3))
    assert len(hglm.hglm("y ~ g + within + (1|g)", data).fit().ranef()) == 3
    results = hglm.hglm("y ~ g + I(g**2) + (1|g)", data).fit()
    assert_no_intervals(results, r"3 levels; the coefficients .* take up 3")


def test_correlated_effects_need_a_group_each():
    data = one_way("gaussian", 2, seed=0).assign(x=np.tile(np.arange(5), 2))
    assert_no_intervals(hglm.hglm("y ~ x + (x|g)", data).fit(), "2 more must be left")


def test_groups_of_all_zeros_or_all_ones_do_not_count():
    y = np.concatenate([np.zeros(8), np.ones(8), [0, 1, 0, 1]])
    data = pd.DataFrame({"y": y, "g": np.repeat(np.arange(5), 4)})
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="binomial").fit()
    assert_no_intervals(results, "5 levels, of which 4 do not bound")


@pytest.mark.parametrize("method", ["h", "c2", "c3", "bootstrap"])
def test_separation_is_refused(method):
    data = one_way("binomial", 8, seed=0).assign(x=np.tile([1, 0, 0, 0, 0], 8))
    data.loc[data["x"] == 1, "y"] = 1
    with pytest.warns(ConvergenceWarning):
        results = hglm.hglm("y ~ x + (1|g)", data, family="binomial").fit()
    assert_no_intervals(results, "[Ss]eparation", method=method)


def test_confounded_variances_leave_predictions_without_intervals():
    data = one_way("gaussian", 12, seed=0).assign(h=lambda d: -d.g)
    with pytest.warns(ConvergenceWarning):
        results = hglm.hglm("y ~ (1|g) + (1|h)", data).fit()
    assert_no_intervals(results, "cannot determine")
    with pytest.warns(ApproximationWarning, match="no interval"):
        assert len(results.plot_ranef().axes) == 2
