"""How far the 95% limits of v | y, θ are from the truth, where effects depend on each other.

The truth is from Hamiltonian Monte Carlo on densities written here. Run with
`python docs/studies/effect_tails.py [NAME ...]`; all the designs take about six minutes.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import linalg, special

import hglm

CHAINS, WARM_UP, STEPS, LEAPS = 1000, 40, 500, 6
TAILS = np.array([0.025, 0.975])
# name: (layout, family, effects, standard deviation, intercept)
DESIGNS = {
    "binary, crossed": ("crossed", "binomial", "normal", 1.5, 0),
    "binary, crossed, rare": ("crossed", "binomial", "normal", 2, -2),
    "counts, crossed, gamma": ("crossed", "poisson", "gamma", 1, 0),
    "binary, nested": ("nested", "binomial", "normal", 2, -1),
    "counts, nested": ("nested", "poisson", "normal", 1.2, -1),
    "counts, nested, gamma": ("nested", "poisson", "gamma", 1, 0.5),
    "binary, series": ("series", "binomial", "normal", 2, -1),
    "counts, series": ("series", "poisson", "normal", 1.5, -2),
    "counts, field": ("field", "poisson", "normal", 1.5, -1.5),
    "binary, field": ("field", "binomial", "normal", 2, -1),
}


def layout(name, rng):
    """Give a table, the random terms, and the correlation of each term's levels."""
    if name in ("crossed", "nested"):
        a, b = np.indices((10, 8)).reshape(2, -1)
        b = b if name == "crossed" else np.arange(80) // 3 + a
        data = pd.DataFrame({"a": a, "b": pd.factorize(b)[0]})
        return data, {column: np.eye(data[column].max() + 1) for column in "ab"}
    sites = np.arange(80.0)[:, None] if name == "series" else rng.uniform(0, 25, (80, 2))
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)
    return pd.DataFrame({"a": np.arange(80)}), {"a": np.exp(-distances / 7)}


def fitted(design, rng):
    name, family, effects, deviation, intercept = design
    data, correlations = layout(name, rng)
    eta = np.full(len(data), float(intercept))
    for column, matrix in correlations.items():
        v = deviation * np.linalg.cholesky(matrix) @ rng.standard_normal(len(matrix))
        if effects == "gamma":
            v = np.log(rng.gamma(deviation**-2, deviation**2, len(v)))
        eta += v[data[column]]
    data["y"] = (
        rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    )
    options = {"random_dist": effects}
    if len(correlations) == 1:
        options = {"random_cov": {"a": hglm.Covariance(correlations["a"], np.arange(80))}}
    formula = "y ~ " + " + ".join(f"(1|{column})" for column in correlations)
    return hglm.hglm(formula, data, family=family, **options).fit(), data, correlations


def true_tails(results, design, data, correlations, limits, rng):
    """Give P(target ≤ limit) for each effect, and then for each row's sum of effects."""
    matrix = np.hstack([np.eye(len(c))[data[column]] for column, c in correlations.items()])
    variances = [results.cov_re[column].iloc[0, 0] for column in correlations]
    blocks = [np.linalg.inv(c * x) for c, x in zip(correlations.values(), variances, strict=True)]
    precision, y = linalg.block_diag(*blocks), data.y.to_numpy()

    def log_density(v):
        eta = results.params.iloc[0] + v @ matrix.T
        mean = np.exp(eta) if design[1] == "poisson" else special.expit(eta)
        value = (y * eta - (mean if design[1] == "poisson" else np.logaddexp(0, eta))).sum(axis=1)
        if design[2] == "gamma":
            prior, slope = (v - np.exp(v)) @ precision, (1 - np.exp(v)) @ precision
        else:
            prior = 0.5 * v * (slope := -v @ precision)
        return value + prior.sum(axis=1), (y - mean) @ matrix + slope

    modes = np.concatenate([results.random_effects[c].to_numpy().ravel() for c in correlations])
    root = 0.3 * np.linalg.cholesky(np.linalg.inv(precision + matrix.T @ matrix))
    v = modes + rng.standard_normal((CHAINS, len(modes))) @ root.T
    targets, below = np.vstack([np.eye(len(modes)), matrix]), np.zeros(limits.shape)
    value, slope = log_density(v)
    for step in range(-WARM_UP, STEPS):
        if step < 0:
            root = np.linalg.cholesky(np.cov(v.T))
        size, momentum = rng.uniform(0.1, 0.4, (CHAINS, 1)), rng.standard_normal(v.shape)
        energy, new, new_slope = value - 0.5 * (momentum**2).sum(axis=1), v, slope
        for _ in range(LEAPS):
            momentum = momentum + 0.5 * size * new_slope @ root
            new = new + size * momentum @ root.T
            new_value, new_slope = log_density(new)
            momentum = momentum + 0.5 * size * new_slope @ root
        moves = np.log(rng.random(CHAINS)) < new_value - 0.5 * (momentum**2).sum(axis=1) - energy
        v[moves], value[moves], slope[moves] = new[moves], new_value[moves], new_slope[moves]
        below += (step >= 0) * ((v @ targets.T)[:, :, None] <= limits).mean(axis=0)
    return below / STEPS


def worst_errors(design, seed):
    rng = np.random.default_rng(seed)
    while True:  # a variance near zero would make the task easy
        results, data, correlations = fitted(design, rng)
        if results.params.iloc[1:].min() > 0.3 * design[3] ** 2:
            break
    effects = results.ranef(method="plugin")[["lower", "upper"]].to_numpy()
    rows = results.get_prediction(which="linear", method="plugin").conf_int()
    limits = np.vstack([effects, rows - results.params.iloc[0]])
    with np.errstate(all="ignore"):
        errors = np.abs(true_tails(results, design, data, correlations, limits, rng) - TAILS)
    return results.params.iloc[1:].max(), errors[: len(effects)].max(), errors[len(effects) :].max()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hglm.errors.ApproximationWarning)
    print("| Design | Largest variance | Worst error: effects | Rows |\n|---|---|---|---|")
    for name in sys.argv[1:] or DESIGNS:
        variance, effects, rows = np.max([worst_errors(DESIGNS[name], seed) for seed in (0, 1)], 0)
        print(f"| {name} | {variance:.1f} | {effects:.4f} | {rows:.4f} |", flush=True)
