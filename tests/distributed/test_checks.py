"""A Dask table draws the errors and warnings that the same table draws in memory."""

import warnings

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm.errors import DataError, DataWarning

SIZE = 120
RNG = np.random.default_rng(3)
CLEAN = pd.DataFrame(
    {
        "note": "seen",
        "site": np.repeat([f"site {k}" for k in range(6)], 20),
        "ward": np.repeat([f"ward {k}" for k in range(24)], 5),
        "x": RNG.uniform(1, 5, SIZE),
        "y": RNG.uniform(5, 9, SIZE),
    }
)


def with_row(at=SIZE, **cells):
    row = CLEAN.tail(1).assign(**cells)
    return pd.concat([CLEAN[:at], row, CLEAN[at:]], ignore_index=True)


def doses(*rare):
    return CLEAN.assign(x=[*rare, *np.resize(list("1234"), SIZE - len(rare))])


TABLES = {
    "clean": (CLEAN, None),
    "total as a group": (with_row(site="Total", ward="all", y=CLEAN.y.sum()), "last row"),
    "total in an unused column": (with_row(note="Summe"), "last row"),
    "total above empty rows": (with_row(note="Total").reindex(range(200)), "last row"),
    "mean": (with_row(note="Mean", y=CLEAN.y.mean()), "last row"),
    "a word that repeats": (with_row(note="total").replace("seen", "total"), None),
    "unlabelled sum": (with_row(7, ward="ward 1", site="site 0", y=CLEAN.y.sum()), "index 7"),
    "subtotal": (with_row(40, site="Subtotal", ward="w"), "row of totals"),
    "marker as an inner group": (with_row(40, ward="n/a"), "missing value"),
    "lookalike groups": (with_row(site="Site 0", ward="w"), "differ only"),
    "lookalike inner groups": (with_row(ward="Ward 0"), "differ only"),
    "renamed header": (CLEAN.assign(**{"x.1": 0}), "repeated header"),
    "rare word": (doses("high").replace({"3": "1", "4": "2"}), "among its numbers"),
    "common word": (doses(*["high"] * 50, "5", "6"), None),
    "thousands": (CLEAN.assign(y=[f"{v:.3f}" for v in CLEAN.y]), "thousands"),
}


def objections(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            hglm.hglm("y ~ x + (1|site/ward)", data)
        except DataError as error:
            return {str(error)}
    return {str(warning.message) for warning in caught if warning.category is DataWarning}


@pytest.mark.parametrize("name", TABLES)
def test_same_objections_as_in_memory(in_parts, name):
    data, words = TABLES[name]
    said, in_memory = objections(in_parts(data)), objections(data)
    assert bool(said) == bool(words)
    assert all(words in message for message in said)
    assert said >= in_memory
