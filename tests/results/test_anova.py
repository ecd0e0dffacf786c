import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import hglm
from hglm.errors import DataWarning, ModelError
from tests.results.analysis_models import DATA
from tests.results.means_models import CAKE, R, cake, ordinal, two_part

TABLE = DATA.assign(a=DATA.h.astype(str) + "a", b=(DATA.g % 3).astype(str) + "b", on=DATA.k > 2)


@pytest.mark.parametrize("kind", [2, 3])
def test_kenward_roger_tests_are_those_of_car(kind):
    table = cake().anova(kind, "kenward-roger")
    assert table.index.tolist() == ["recipe", "heat", "recipe:heat"]
    assert_allclose(table.T, list(R["cake"][f"type{kind}"].values()), rtol=1e-3)


@pytest.mark.parametrize(
    "terms", ["0 + C(recipe, Helmert)*C(heat, Poly)", "relevel(recipe, 'C')*heat"]
)
def test_no_coding_changes_a_test(terms):
    for kind in (2, 3):
        tables = (fit.anova(kind, "satterthwaite") for fit in (cake(terms), cake()))
        assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize("terms", ["a*b*x", "a*on + w", "a + a:b + a:x", "b*a*on - b:a:on"])
@pytest.mark.parametrize("kind", [2, 3])
def test_least_squares_gives_the_sums_of_squares_of_statsmodels(terms, kind):
    summed = terms.replace("a", "C(a, Sum)").replace("b", "C(b, Sum)").replace("on", "C(on, Sum)")
    want = sm.stats.anova_lm(smf.ols(f"y ~ {summed}", TABLE).fit(), typ=kind)
    want.index = want.index.str.replace(r"C\((\w+), Sum\)", r"\1", regex=True)
    table = hglm.hglm(f"y ~ {terms}", TABLE).fit(reml=True).anova(kind, "kenward-roger")
    assert_allclose(
        table[["statistic", "df_num", "pvalue"]], want.loc[table.index, ["F", "df", "PR(>F)"]], 1e-4
    )
    assert_allclose(table["df_denom"], want["df"]["Residual"], rtol=1e-5)


def test_a_comparison_is_a_factor():
    fits = (hglm.hglm(f"y ~ a*{term}", TABLE).fit() for term in ("I(k > 2)", "C(on)"))
    assert_allclose(*(fit.anova() for fit in fits), rtol=1e-6)


def test_an_empty_cell_leaves_the_estimable_part():
    with pytest.warns(DataWarning, match="Redundant"):
        fit = cake.__wrapped__(empty_cell=True)
    with pytest.warns(DataWarning, match="not wholly estimable"):
        table = fit.anova()
    assert table["df_num"].tolist() == R["empty_cell"]["df_num"]
    assert_allclose(
        table["statistic"], R["empty_cell"]["statistic"], atol=6e-4
    )  # as emmeans rounds

    data = CAKE.query("recipe != 'A' or temp != 175")
    with pytest.warns(DataWarning):  # noqa: PT031
        full = hglm.hglm("angle ~ recipe*heat", data).fit(reml=True)
        table = full.anova(2)
    without, additive = (smf.ols(f"angle ~ {t}", data).fit().ssr for t in ("heat", "heat + recipe"))
    assert table["statistic"]["recipe"] == pytest.approx(
        (without - additive) / 2 / full.scale, 1e-5
    )


def test_other_predictors_and_hidden_intercepts():
    for fit, names in (
        (two_part(), ["trt", "lbase", "zero[trt]", "zero[lage]"]),
        (ordinal(), ["temp", "contact"]),
    ):
        table = fit.anova()
        assert table.index.tolist() == names
        assert_allclose(table["pvalue"], fit.pvalues.dropna().filter(regex="^(?!.*Intercept)"))
        assert np.isinf(table["df_denom"]).all()


def test_arrays_have_type_two_only_beside_coded_interactions():
    arrays = hglm.HGLM(*patsy.dmatrices("y ~ a*b", TABLE), None).fit()
    assert_allclose(arrays.anova(2), hglm.hglm("y ~ a*b", TABLE).fit().anova(2), rtol=1e-6)
    with pytest.raises(ModelError, match="from a formula"):
        arrays.anova()
    with pytest.raises(ModelError, match=r"hglm\.anova"):
        arrays.anova(arrays)
