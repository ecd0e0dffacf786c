"""Measure the coverage of ranks and differences, and Kenward-Roger's time, for docs/validation.md.

python docs/studies/means_and_ranks.py [ranks] [differences] [times]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import hglm


def clusters(n_groups, size, deviation, family, rng):
    """Randomise groups of unequal sizes to two arms, whose linear predictors differ by 0.5."""
    g = np.repeat(np.arange(n_groups), rng.integers(size // 2, 3 * size // 2 + 1, n_groups))
    v, arm = deviation * rng.normal(size=n_groups), g % 2 == 1
    eta = 0.5 * arm + v[g]
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.normal(eta)
    return pd.DataFrame({"y": y, "arm": arm, "g": g}), v


def report(name, outcomes):
    outcomes = pd.DataFrame(outcomes)
    cells = (f"{c} {x.mean():.3f} ({x.sem():.3f})" for c, x in outcomes.items())
    print(f"{name}, {len(outcomes)} data sets:", ", ".join(cells), flush=True)


def ranks():
    """Give the share of the levels whose true rank is within its limits."""
    rng = np.random.default_rng(0)
    for n_groups, size, deviation, family, replicates in (
        (8, 10, 0.5, "gaussian", 200),
        (8, 10, 1.5, "gaussian", 200),
        (50, 10, 0.5, "gaussian", 80),
        (20, 10, 0.5, "poisson", 30),
    ):
        outcomes = []
        for _ in range(replicates):
            data, v = clusters(n_groups, size, deviation, family, rng)
            fit, true = (
                hglm.hglm("y ~ arm + (1|g)", data, family=family).fit(),
                v.argsort().argsort(),
            )
            outcomes.append({})
            for method in ("h", "plugin"):
                table = fit.ranks("g", method=method, draws=1024).sort_index()
                outcomes[-1][method] = np.mean(
                    (table.lower <= true + 1) & (true + 1 <= table.upper)
                )
        report(f"{family}, {n_groups} groups, SD {deviation}", outcomes)


def differences():
    """Cover the difference between the arms' population means, with six groups."""
    rng = np.random.default_rng(1)
    for family, replicates in (("gaussian", 300), ("poisson", 200)):
        is_linear, outcomes = family == "gaussian", []
        true = 0.5 if is_linear else special.expm1(0.5) * np.exp(0.7**2 / 2)
        ways = {"wald": {}, "h": {"method": "h", "draws": 1024}}
        ways |= {"kenward-roger": {"ddf": "kenward-roger"}} if is_linear else {}
        for _ in range(replicates):
            data = clusters(6, 10, 0.7, family, rng)[0]
            fit = hglm.hglm("y ~ arm + (1|g)", data, family=family).fit(reml=is_linear)
            rows = {
                n: fit.marginal_effects("arm", **way).summary_frame() for n, way in ways.items()
            }
            outcomes.append({n: row.lower[0] <= true <= row.upper[0] for n, row in rows.items()})
        report(family, outcomes)


def times():
    rng, n = np.random.default_rng(2), 10_000
    data = pd.DataFrame({"id": np.arange(n) // 10, "t": np.arange(n) % 10, "x": rng.normal(size=n)})
    data = data.assign(item=rng.integers(0, 300, n), site=data.id // 100)
    own = rng.normal(size=(2, n))
    data["y"] = (
        own[0, data.id] + own[1, data.item] + data.t * own[1, data.id] / 5 + rng.normal(size=n)
    )
    for terms, options in (
        ("(t|id)", {}),
        ("(1|site) + (1|id)", {}),
        ("(1|id) + (1|item)", {}),
        ("C(t)", {"residual_cov": "us(t|id)"}),
        ("(1|id) + (1|item)", {"dispersion": "~ t"}),
    ):
        fit = hglm.hglm(f"y ~ x + {terms}", data, **options).fit(reml=True)
        start = time.process_time()
        fit.anova(ddf="kenward-roger")
        print(f"{terms} {options}: {time.process_time() - start:.2f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (ranks, differences, times):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
