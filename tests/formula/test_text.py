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


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "2", "3+"],
        ["1", "2", "3"],
        ["10%", "20%"],
        ["NA", "EU", "None"],
        ["none", "1", "2"],
        ["partial", "total"],
        [f"{year}{stream}" for year in range(1, 5) for stream in "ABC"],
        [f"{k}.{country}" for k in range(1, 5) for country in ("NL", "SP", "SW")],
        ["1st", "2nd", "3rd", *(f"{k}th" for k in range(4, 13))],
        [f"E11.{k}" for k in range(10)],
        [f"week {k}" for k in range(12)],
        [f"{k}-{k + 4}" for k in range(0, 60, 5)],
    ],
)
def test_lists_of_labels_are_factors(sleep, labels):
    design = build_design("y ~ dose", sleep.assign(dose=np.resize(labels, 180)))[0]
    assert design.fixed.values.shape == (180, len(labels))


@pytest.mark.parametrize(
    ("spell", "message"),
    [
        ("{},5".format, "decimal=','"),
        (lambda x: f"{x % 3},5", "decimal=','"),
        ("{},000.5".format, "'1,000.5'"),
        (lambda x: f"{x + 1},000", "thousands=','"),
        ("1\u00a0{}00".format, "thousands"),
        ("{}%".format, "per cent"),
        ("{} kg".format, "units"),
        ("${}".format, "symbols"),
        *(
            (spelling.format, "symbols")
            for spelling in (
                *("R$ {},50", "CHF {}.50", "₹{}00", "{}.5 °C", "{}.5 m2", "{} months", "{}kg"),
                *("{}.5 ± 0.1", "–{}.5", "{}·5", '"{}.5"', "{}٫٥", "$1 {}00"),
            )
        ),
        (lambda x: f"{x % 3},5 %", "decimal=','"),
        (lambda x: f"1 {x % 3}00,5", "decimal=','"),
        ("1{} Jan 2024".format, "to_datetime"),
        ("Jan 1{}, 2024".format, "to_datetime"),
        ("({}.5)".format, "negative"),
        ("1{}/02/2024".format, "to_datetime"),
        (lambda x: x or "n.d.", r"'n\.d\.'.*na_values"),
        (str, "to_numeric"),
    ],
)
def test_numbers_as_text_never_become_a_factor(sleep, spell, message):
    data = sleep.assign(dose=[spell(x) for x in sleep.x])
    with pytest.raises(DataError, match=f"'dose'.*{message}.*C\\(dose\\)"):
        build_design("y ~ dose", data)
    assert len(build_design("y ~ C(dose)", data)[0].fixed.names) == data.dose.nunique()


def test_plain_decimals_as_text_are_numbers(sleep, assert_same):
    design = build_design("y ~ z + log(x + 1)", sleep.astype(str))[0]
    assert_same(design, build_design("y ~ z + log(x + 1)", sleep)[0])


def test_a_stray_word_in_a_short_list_warns(sleep, put):
    with pytest.warns(DataWarning, match=r"'x' is used as a factor.*'n.d.'"):
        build_design("y ~ x", put(sleep.assign(x=sleep.x % 2), "x", "n.d."))
