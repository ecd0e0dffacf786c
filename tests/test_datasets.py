import pytest

from hglm import datasets

ROWS = {
    "bcg": 13,
    "cake": 270,
    "cbpp": 56,
    "contraception": 1934,
    "dyestuff2": 30,
    "epilepsy": 236,
    "fev": 800,
    "grouseticks": 403,
    "kidney": 76,
    "pastes": 60,
    "penicillin": 144,
    "rats": 300,
    "sleepstudy": 180,
    "toenail": 1908,
    "verbagg": 7584,
    "wine": 72,
}


def test_names():
    assert datasets.names() == list(ROWS)


@pytest.mark.parametrize("name", ROWS)
def test_each_table_is_whole_and_described(name):
    table, about = datasets.load(name), datasets.describe(name)
    assert len(table) == ROWS[name]
    assert list(table) == list(about.columns)
    assert {"bcg": "no licence", "fev": "Apache"}.get(name, "GPL") in about.terms
    assert max(map(len, str(about).splitlines())) <= 80


def test_credit():
    assert "Thall and Vail" in str(datasets.describe("epilepsy"))


@pytest.mark.parametrize("name", ["Sleepstudy", "../datasets/sleepstudy"])
def test_an_unknown_name_gets_the_nearest(name):
    with pytest.raises(ValueError, match="Did you mean 'sleepstudy'"):
        datasets.load(name)
