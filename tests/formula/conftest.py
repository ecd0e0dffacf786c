from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hglm import datasets


@pytest.fixture
def sleep():
    table = datasets.load("sleepstudy").set_axis(["y", "x", "g"], axis=1)
    return table.assign(
        f=np.where(table.x % 2, "odd", "even"),
        h=np.array(["p", "q", "r"])[(table.x + table.g) % 3],
        z=np.random.default_rng(0).normal(size=len(table)),
    )


@pytest.fixture
def herds():
    return datasets.load("cbpp").set_axis(["g", "y", "n", "x"], axis=1)


@pytest.fixture
def put():
    def put(table, column, value, row=7):
        return table.assign(
            **{column: [value if i == row else v for i, v in enumerate(table[column])]}
        )

    return put


@pytest.fixture
def assert_same():
    """Compare the numbers of two designs."""

    def assert_same(a, b):
        np.testing.assert_allclose(a.response, b.response, rtol=1e-12)
        np.testing.assert_allclose(a.fixed.values, b.fixed.values, rtol=1e-12, atol=1e-12)
        for left, right in zip(a.groupings, b.groupings, strict=True):
            np.testing.assert_array_equal(left.codes, right.codes)
            np.testing.assert_allclose(left.columns.values, right.columns.values, atol=1e-12)
            assert left.blocks == right.blocks

    return assert_same


@pytest.fixture
def table():
    """The rows on which R computed r_functions.csv."""
    data = pd.read_csv(Path(__file__).with_name("r_functions_data.csv"))
    return data.assign(
        f=pd.Categorical(data.f, ["mid", "none", "low", "high"]),
        o=pd.Categorical(data.f, ["low", "mid", "high"], ordered=True),
        b=data.x > 4,
        y=np.sin(data.x),
    )
