import io

import numpy as np
import pandas as pd
import pytest

from hglm.errors import DataError, DataWarning
from hglm.formula import build_design

pytestmark = pytest.mark.filterwarnings("error::hglm.errors.DataWarning")
INCOMES = np.arange(960, 2760, 10)
GERMAN = [f"{income:,}".replace(",", ".") for income in INCOMES]


@pytest.mark.parametrize("last", ["2.750", "NA", "-2.750", 2750])
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ v", {}), ("v ~ x", {}), ("y ~ sqrt(abs(v))", {}), ("y ~ x", {"offset": "v"})],
)
def test_points_that_may_separate_thousands(sleep, formula, options, last):
    with pytest.warns(DataWarning, match=r"'1\.000'.*thousands='\.'"):
        build_design(formula, sleep.assign(v=[*GERMAN[:-1], last]), **options)


def test_the_advice_reads_a_german_export(sleep):
    text = sleep.assign(v=GERMAN).to_csv(sep=";", decimal=",")
    data = pd.read_csv(io.StringIO(text), sep=";", thousands=".", decimal=",")
    np.testing.assert_array_equal(build_design("y ~ v", data)[0].fixed.values[:, 1], INCOMES)
    with pytest.raises(DataError, match=r"thousands='\.'"):
        build_design("y ~ v", sleep.assign(v=GERMAN[4:7] * 60))


@pytest.mark.parametrize("term", ["v", "abs(v)"])
@pytest.mark.parametrize("last", ["0.125", "2.5", "1234.567"])
def test_one_true_decimal_settles_it(sleep, last, term):
    design = build_design(f"y ~ {term}", sleep.assign(v=[*GERMAN[:-1], last]))[0]
    assert design.fixed.values[-2:, 1].tolist() == [2.74, float(last)]
