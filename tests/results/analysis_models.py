"""Fits that the tests of an analysis share, and dense linear algebra to check them by."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import hglm

R = json.loads(Path(__file__).with_name("analysis_reference.json").read_text())
RING = np.roll(np.eye(12), 1, axis=0) + np.roll(np.eye(12), -1, axis=0)
RING[0, 5] = RING[5, 0] = 1
KINSHIP = 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12))) + np.diag(
    np.arange(12) / 9
)


def _table():
    rng = np.random.default_rng(11)
    data = pd.DataFrame({"g": np.repeat(np.arange(12), 8), "t": np.tile(np.arange(8), 12)})
    data = data.assign(h=data.t // 3, k=rng.integers(0, 7, 96), x=rng.normal(size=96))
    data = data.assign(w=rng.uniform(0.5, 3, 96), f=rng.integers(1, 4, 96), side=data.g % 2)
    level = np.linalg.cholesky(KINSHIP) @ rng.normal(size=12)
    walk = rng.normal(size=(12, 8)).cumsum(axis=1).ravel()
    signal = level[data.g] + rng.normal(size=12)[data.g] * data.x + 1.1 * walk
    data["y"] = 3 + data.x + signal + rng.normal(size=7)[data.k] + 0.8 * rng.normal(size=96)
    data["flat"] = data.y - data.groupby("g").y.transform("mean")
    data["count"] = rng.poisson(np.exp(1 + 0.3 * data.x + 0.6 * level[data.g]))
    return data.drop(index=rng.choice(96, 9, replace=False))


DATA = _table()
X = np.column_stack([np.ones(len(DATA)), DATA.x])
g, h, k, t, x, w, side = (DATA[name].to_numpy() for name in ["g", "h", "k", "t", "x", "w", "side"])


def _same(codes):
    return 1.0 * np.equal.outer(codes, codes)


def _between(matrix):
    return matrix[np.ix_(g, g)]


def _slopes(p):
    return _same(g) * (X @ np.array([[p[0], p[2]], [p[2], p[1]]]) @ X.T)


# name: (formula, options, dispersions -> (the effects' covariance between rows, each row's φ/w))
LINEAR = {
    "intercept": ("y ~ x + (1|g)", {}, lambda p: (p[0] * _same(g), p[1])),
    "slopes": ("y ~ x + (x|g)", {}, lambda p: (_slopes(p), p[3])),
    "nested": (
        "y ~ x + (1|g) + (1|g:h)",
        {},
        lambda p: (_same(g) * (p[0] + p[1] * _same(h)), p[2]),
    ),
    "crossed": ("y ~ x + (1|g) + (1|k)", {}, lambda p: (p[0] * _same(g) + p[1] * _same(k), p[2])),
    "weights": ("y ~ x + (1|g)", {"var_weights": "w"}, lambda p: (p[0] * _same(g), p[1] / w)),
    "boundary": ("flat ~ x + (1|g)", {}, lambda p: (p[0] * _same(g), p[1])),
    "fixed only": ("y ~ x", {}, lambda p: (0 * _same(g), p[0])),
    "ar1": (
        "y ~ x + ar1(t|g)",
        {},
        lambda p: (p[0] * _same(g) * p[1] ** np.abs(np.subtract.outer(t, t)), p[2]),
    ),
    "car": (
        "y ~ x + (1|g)",
        {"random_cov": {"g": hglm.CAR(pd.DataFrame(RING))}},
        lambda p: (p[0] * _between(np.linalg.inv(np.eye(12) - p[1] * RING)), p[2]),
    ),
    "known": (
        "y ~ x + (1|g)",
        {"random_cov": {"g": pd.DataFrame(KINSHIP)}},
        lambda p: (p[0] * _between(KINSHIP), p[1]),
    ),
    "dispersion": (
        "y ~ x + (1|g)",
        {"dispersion": "~ t"},
        lambda p: (p[0] * _same(g), np.exp(p[1] + p[2] * t)),
    ),
    "random dispersion": (
        "y ~ x + (1|g)",
        {"random_dispersion": {"g": "~ side"}},
        lambda p: (_same(g) * np.exp(p[0] + p[1] * side), p[2]),
    ),
}


@cache
def linear(name, reml=False):
    formula, options, _ = LINEAR[name]
    return hglm.hglm(formula, DATA, **options).fit(reml=reml)


def covariances(name, dispersions):
    """The dense covariance of the effects, and that of the errors."""
    effects, errors = LINEAR[name][2](np.asarray(dispersions))
    return effects, errors * np.eye(len(DATA))


def fitted_covariances(name, reml=False):
    return covariances(name, linear(name, reml).params.iloc[2:])


def gls(columns, y, covariance):
    """The coefficients and their covariance."""
    solved = np.linalg.solve(covariance, columns)
    spread = np.linalg.inv(columns.T @ solved)
    return spread @ solved.T @ y, spread


@cache
def sleepstudy():
    data = hglm.datasets.load("sleepstudy")
    return hglm.hglm("Reaction ~ Days + (Days|Subject)", data).fit(reml=True)


@cache
def cbpp():
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    return hglm.hglm(formula, hglm.datasets.load("cbpp"), family="binomial").fit()


@cache
def counts(formula="count ~ x + (1|g)", family="poisson", **options):
    return hglm.hglm(formula, DATA, family=family, **options).fit()


@cache
def by_frequency(formula, family):
    """One model, fitted with frequency weights and to the repeated rows."""
    repeated = DATA.loc[DATA.index.repeat(DATA.f)]
    weighted = hglm.hglm(formula, DATA, family=family, freq_weights="f").fit()
    return weighted, hglm.hglm(formula, repeated, family=family).fit()


def moves(results, table):
    return table.filter(like="dfb_").to_numpy() * results.bse_fe.to_numpy()
