import pytest

from hglm.errors import DataWarning
from hglm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DataWarning")
MODEL = "y ~ x + f + (1|g)"


@pytest.mark.parametrize("label", ["odd ", "Odd", "ｏdd", "o\u200bdd", "?", "Total"])
@pytest.mark.parametrize("formula", ["y ~ f", "y ~ (1|f)"])
def test_suspect_labels_warn(sleep, put, formula, label):
    with pytest.warns(DataWarning) as caught:
        build_design(formula, put(sleep, "f", label))
    assert repr(label) in str(caught[0].message)


def test_identifiers_that_floats_round_warn(sleep):
    with pytest.warns(DataWarning, match="may have merged"):
        build_design(MODEL, sleep.assign(g=1e17 + sleep.g))
