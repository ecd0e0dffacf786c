from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import hglm
from hglm._support import limits

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")


@pytest.fixture(scope="session")
def table():
    """Groups that are scattered through the rows, with gaps, and a level in the last rows only."""
    rng, size = np.random.default_rng(0), 600
    g, x = rng.integers(40, size=size), rng.normal(size=size)
    f = np.where(np.arange(size) >= size - 12, "rare", rng.choice(["b", "a", "c"], size))
    inner = rng.integers(2, size=size)
    eta = 0.3 + 0.5 * x + 0.8 * rng.normal(size=40)[g] + 0.5 * rng.normal(size=80)[2 * g + inner]
    columns = {
        "g": g,
        "inner": inner,
        "pupil": 2 * g + inner,
        "x": np.where(rng.random(size) < 0.02, np.nan, x),
        "z": rng.gamma(2, size=size),
        "f": f,
        "of_group": (g % 3).astype(float),
        "time": rng.integers(6, size=size),
        "w": rng.integers(0, 4, size),
        "y": eta + 0.5 * x * rng.normal(size=40)[g] + rng.normal(size=size),
        "count": rng.poisson(np.exp(eta)),
        "yes": rng.binomial(1, 1 / (1 + np.exp(-eta))),
    }
    life, end = 100 * rng.weibull(1.5, size) * np.exp(-eta / 1.5), rng.uniform(0, 300, size)
    grades = np.digitize(eta + rng.logistic(size=size), [-1, 0.5, 2, 6])
    columns |= {
        "life": np.minimum(life, end),
        "died": 1 * (life <= end),
        "grade": pd.Categorical.from_codes(grades, ["e", "d", "c", "b", "rare"], ordered=True),
        "date": pd.to_datetime(rng.integers(3000, size=size), unit="D"),
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(100, 100 + size, name="row"))


@pytest.fixture(scope="module", autouse=True)
def one_thread():
    """Threads only slow so small a table. A client takes the place of this while it is open."""
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def too_many_rows(monkeypatch):
    """Forbid bringing the rows to the client, as for a large table."""
    monkeypatch.setattr(limits, "GATHERED_ROWS", 100)


@pytest.fixture(scope="session")
def visits(table):
    """At most one row for each pupil and time. Only one pupil was seen at both 0 and 5."""
    data = table.drop_duplicates(["pupil", "time"])
    is_late = data.pupil.isin(data.pupil[data.time == 0][1:]) & (data.time == 5)
    return data[~is_late]


@pytest.fixture(scope="session")
def in_parts():
    """Cut a table at these rows, whatever its index. The default leaves one partition empty."""

    def cut(data, cuts=(0.3, 0.3, 0.7)):
        ends = [0, *(int(len(data) * at) for at in cuts), len(data)]
        pieces = [data.iloc[start:stop] for start, stop in pairwise(ends)]
        with dask.config.set({"dataframe.convert-string": False}):
            return dd.from_map(lambda piece: piece, pieces, meta=data.iloc[:0])

    return cut


@pytest.fixture(scope="session")
def both(table, in_parts):
    """Fit a model on Dask and in memory."""

    def fit(formula, data=table, fit=None, **options):
        models = (hglm.hglm(formula, rows, **options) for rows in (in_parts(data), data))
        return [model.fit(**fit or {}) for model in models]

    return fit


@pytest.fixture(scope="session")
def assert_same():
    def check(split, whole, errors=1e-4):
        assert split.llf == pytest.approx(whole.llf, abs=1e-6)
        assert list(split.params.index) == list(whole.params.index)
        assert ((split.params - whole.params).abs() / whole.bse).max() < errors
        np.testing.assert_allclose(split.bse, whole.bse, rtol=10 * errors)
        assert (split.nobs, split.converged) == (whole.nobs, whole.converged)
        assert split.integration.rule == whole.integration.rule

    return check


@pytest.fixture(scope="session")
def counts(both):
    return both("count ~ x + f + (1|g)", family="poisson", random_dist="gamma", exposure="z")


@pytest.fixture(scope="session")
def nested(both):
    return both("y ~ x + (x|g) + (1|pupil)")


@pytest.fixture(scope="session")
def frailty(both):
    formula = "Surv(life, died) ~ x + f + strata(inner) + (1|g)"
    return both(formula, family="weibull", random_dist="gamma")


@pytest.fixture(scope="session")
def grades(both):
    return both("grade ~ x + f + (1|g)", family="ordinal")
