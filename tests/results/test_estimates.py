import numpy as np
import pytest
import statsmodels.formula.api as smf

import hglm
from tests.results.analysis_models import DATA, linear


@pytest.mark.parametrize("terms", ["x + C(h)", "0 + C(h)", "0 + x"])
def test_degrees_of_freedom_are_those_of_statsmodels(terms):
    ours, theirs = (
        hglm.hglm(f"y ~ {terms} + (1|g)", DATA).fit(),
        smf.ols(f"y ~ {terms}", DATA).fit(),
    )
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


def test_a_singular_fit_names_its_term():
    assert not linear("slopes").is_singular
    assert "var(Intercept|g) is zero" in linear("boundary").is_singular["g"]
    lines = [np.polyfit(part.x, part.y, 1) for _, part in DATA.groupby("g")]
    noise = DATA.y - [np.polyval(lines[g], x) for g, x in zip(DATA.g, DATA.x, strict=True)]
    fan = hglm.hglm("y ~ x + (x|g)", DATA.assign(y=noise + DATA.g * (1 + DATA.x))).fit()
    assert "correlation of 1" in fan.is_singular["g"]
