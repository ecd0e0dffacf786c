import pytest
from numpy.testing import assert_allclose

from tests.results.analysis_models import cbpp, sleepstudy


def test_the_hooks_give_the_coefficients_groups_and_variances():
    fit = sleepstudy()
    assert_allclose(fit.__maketables_coef_table__[["b", "se"]].T, [fit.fe_params, fit.bse_fe])
    shown = {key: fit.__maketables_stat__(key) for key in fit.__maketables_default_stat_keys__}
    assert shown["Groups: Subject"] == 18
    assert shown["var(Days|Subject)"] == fit.params["var(Days|Subject)"]
    assert fit.__maketables_stat__("r2") is None
    table = fit.summary(0.1, ddf="kenward-roger").__maketables_coef_table__
    want = fit.summary_frame(0.1, ddf="kenward-roger")[["pvalue", "lower"]][:2]
    assert_allclose(table[["p", "ci90l"]], want)


def test_maketables_reads_them():
    maketables = pytest.importorskip("maketables")
    table = maketables.ETable([sleepstudy().summary(), cbpp().summary()]).df.droplevel(0)
    assert table.loc["Groups: herd"].tolist() == ["-", "15"]
    assert table.loc["var(Days|Subject)"].tolist() == ["35.072", "-"]
