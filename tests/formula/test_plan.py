"""The formula of a second predictor is read by the rules of the mean's."""

import numpy as np
import pytest

import hglm
from hglm.errors import DataWarning, FormulaError
from tests.families.oracle import DATA


def hurdle(zeros, data=DATA):
    return hglm.hglm("zip ~ x", data, family="poisson", hurdle=zeros)


def test_its_groups_are_apart_from_the_mean_s():
    model = hglm.hglm("zip ~ (1|g)", DATA, family="poisson", hurdle="~ (z||g) + (1|g:w)")
    assert list(model.random_dist) == ["g", "zero:g", "zero:g:w"]
    assert "var(z|zero:g)" in model.param_names


def test_its_missing_values_drop_rows():
    data = DATA.assign(z=DATA.z.where(DATA.t > 0))
    found, expected = (hurdle("~ z", table).fit() for table in (data, data.dropna()))
    assert (found.nobs, found.llf) == (108, pytest.approx(expected.llf))


def test_its_transforms_and_levels_are_kept_for_new_rows():
    results = hurdle("~ poly(z, 2) + C(w)").fit()
    logistic = hglm.hglm("I(zip == 0) ~ z + I(z**2) + C(w)", DATA, family="binomial").fit()
    rows = DATA[DATA.w == 2][:3]
    np.testing.assert_allclose(results.predict(rows, "zero"), logistic.predict(rows), atol=1e-5)


def test_its_redundant_columns_are_dropped():
    with pytest.warns(DataWarning, match="Redundant columns of the zero model"):
        assert hurdle("~ z + I(2 * z)").param_names == hurdle("~ z").param_names


@pytest.mark.parametrize(
    ("zeros", "message"),
    [
        ("zip ~ z", "no response"),
        ("~ offset(z)", "no offset"),
        ("~ 0 + (1|g)", "one or more fixed terms"),
        (True, "A formula is text"),
    ],
)
def test_refusals(zeros, message):
    with pytest.raises(FormulaError, match=message):
        hurdle(zeros)
