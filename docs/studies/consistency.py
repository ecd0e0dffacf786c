"""Estimation errors as the groups grow in number n and in size m.

Run ``python docs/studies/consistency.py``. It writes two figures to docs/figures/ and prints the
table of docs/validation.md.

The predictor is β₀ + β₁x + v, with x uniform on (−0.5, 0.5), and every parameter is 0.5. For a
gamma effect we take that to be its variance λ, not its shape. The figures' ṽ₁ and ũ₁ predict the
first group's effect from the true θ.
"""

from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import hglm

FIGURES = Path(__file__).resolve().parents[1] / "figures"
REPLICATES = 500
SIZES = (5, 20, 80)
TRUTH = 0.5  # every parameter
COLOURS = ("#c6dbef", "#6baed6", "#2171b5")


def fit(y, x, groups, **model):
    results = hglm.HGLM(y, np.column_stack([np.ones(len(x)), x]), groups, **model).fit()
    (effects,) = results.random_effects.values()
    return results.params.to_numpy() - TRUTH, effects.iloc[0, 0], results.converged


def normal_normal(rng, n, m):
    groups, x = np.repeat(np.arange(n), m), rng.uniform(-0.5, 0.5, n * m)
    v, fixed = rng.normal(0, TRUTH**0.5, n), TRUTH + TRUTH * x
    y = rng.normal(fixed + v[groups], TRUTH**0.5)
    errors, predicted, converged = fit(y, x, groups)
    oracle = (y - fixed)[:m].sum() / (1 + m)  # ṽ at the true θ
    names = ["β₀", "β₁", "λ", "σ²", "v̂₁ − v₁", "ṽ₁ − v₁", "v̂₁ − ṽ₁"]
    values = [*errors, predicted - v[0], oracle - v[0], predicted - oracle]
    return dict(zip(names, values, strict=True), converged=converged)


def poisson_gamma(rng, n, m):
    groups, x = np.repeat(np.arange(n), m), rng.uniform(-0.5, 0.5, n * m)
    u, mean = rng.gamma(1 / TRUTH, TRUTH, n), np.exp(TRUTH + TRUTH * x)
    y = rng.poisson(mean * u[groups])
    errors, v, converged = fit(y, x, groups, family="poisson", random_dist="gamma")
    oracle = (y[:m].sum() + 1 / TRUTH) / (mean[:m].sum() + 1 / TRUTH)
    names = ["β₀", "β₁", "λ", "û₁ − u₁", "ũ₁ − u₁", "û₁ − ũ₁"]
    values = [*errors, np.exp(v) - u[0], oracle - u[0], np.exp(v) - oracle]
    return dict(zip(names, values, strict=True), converged=converged)


def simulate(replicate):
    rng = np.random.default_rng(0)
    rows = [
        {"n": n, "m": m, **replicate(rng, n, m)}
        for n, m, _ in product(SIZES, SIZES, range(REPLICATES))
    ]
    return pd.DataFrame(rows).set_index(["n", "m"]).sort_index()


def draw(errors, title, path):
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    fixed, random = errors.columns[:-3], errors.columns[-3:]
    for row, names in zip(figure.subfigures(2, 1), (fixed, random), strict=True):
        panels = row.subplots(1, len(names), sharey=names is random)
        for panel, name in zip(panels, names, strict=True):
            for shift, (m, colour) in enumerate(zip(SIZES, COLOURS, strict=True)):
                boxes = panel.boxplot(
                    [errors.loc[(n, m), name] for n in SIZES],
                    positions=4 * np.arange(3) + shift,
                    widths=0.75,
                    patch_artist=True,
                    boxprops={"facecolor": colour},
                    medianprops={"color": "black"},
                    flierprops={"marker": ".", "markersize": 1.5},
                )
                boxes["boxes"][0].set_label(f"m = {m}")
            panel.axhline(0, color="#D55E00", linewidth=0.8)
            panel.set_xticks(4 * np.arange(3) + 1, [f"n = {n}" for n in SIZES])
            panel.set_title(name if names is random else f"error in {name}")
    panel.legend(frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=85)


if __name__ == "__main__":
    for title, replicate in ("Normal-normal", normal_normal), ("Poisson-gamma", poisson_gamma):
        errors = simulate(replicate)
        failures = int((~errors.pop("converged")).sum())
        draw(errors, title, FIGURES / f"consistency_{replicate.__name__}.png")
        print(f"{title}: {failures} of {len(errors)} fits did not converge. Root mean squares:")
        print(np.sqrt((errors**2).groupby(["n", "m"]).mean()).round(3).to_string())
        print("Mean error in λ:", errors["λ"].groupby("n").mean().round(3).to_dict())
