"""Fits and data that the tests of profiles share."""

import numpy as np
import pandas as pd
from scipy import optimize

import hglm

EPILEPSY = "y ~ lbase*trt + lage + V4 + (1|subject)"


def fit(formula, table, method="auto", reml=False, **model):
    data = hglm.datasets.load(table) if isinstance(table, str) else table
    return hglm.hglm(formula, data, **model).fit(method, reml, progress=False)


def counts(groups=6, size=4, seed=3):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(groups), size)
    return pd.DataFrame({"g": g, "y": rng.poisson(3 * rng.gamma(2, 0.5, groups)[g])})


def highest(function, start):
    options = {"xatol": 1e-2, "fatol": 1e-5, "maxfev": 5000}
    found = optimize.minimize(lambda x: -function(x), start, method="Nelder-Mead", options=options)
    return -found.fun, found.x
