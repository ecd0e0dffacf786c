import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import ConvergenceWarning, ModelError
from tests.inference.hconfidence.direct import one_way


def test_c2_needs_one_group_more_than_c1():
    results = hglm.hglm("y ~ 1 + (1|g)", one_way("gaussian", 2, seed=0)).fit()
    assert np.isfinite(results.conf_int(method="h").to_numpy()).all()
    with pytest.raises(ModelError, match=r'too few groups.*method="h"'):
        results.conf_int(method="c2")


def test_group_level_covariates_use_up_groups():
    data = one_way("gaussian", 3, seed=0).assign(within=np.tile(np.arange(5), 3))
    assert len(hglm.hglm("y ~ g + within + (1|g)", data).fit().ranef()) == 3
    with pytest.raises(ModelError, match=r"3 levels; the coefficients .* take up 3"):
        hglm.hglm("y ~ g + I(g**2) + (1|g)", data).fit().ranef()


def test_correlated_effects_need_a_group_each():
    data = one_way("gaussian", 2, seed=0).assign(x=np.tile(np.arange(5), 2))
    with pytest.raises(ModelError, match="2 more must be left"):
        hglm.hglm("y ~ x + (x|g)", data).fit().ranef()


def test_groups_of_all_zeros_or_all_ones_do_not_count():
    y = np.concatenate([np.zeros(8), np.ones(8), [0, 1, 0, 1]])
    data = pd.DataFrame({"y": y, "g": np.repeat(np.arange(5), 4)})
    results = hglm.hglm("y ~ 1 + (1|g)", data, family="binomial").fit()
    with pytest.raises(ModelError, match="5 levels, of which 4 do not bound"):
        results.ranef()


@pytest.mark.parametrize("method", ["h", "c2", "c3", "bootstrap"])
def test_separation_is_refused(method):
    data = one_way("binomial", 8, seed=0).assign(x=np.tile([1, 0, 0, 0, 0], 8))
    data.loc[data["x"] == 1, "y"] = 1
    with pytest.warns(ConvergenceWarning):
        results = hglm.hglm("y ~ x + (1|g)", data, family="binomial").fit()
    with pytest.raises(ModelError, match=r"[Ss]eparation"):
        results.conf_int(method=method)
