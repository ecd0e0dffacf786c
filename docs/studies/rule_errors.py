"""The real error of each rule, against the one that `results.integration` reports.

    python docs/studies/rule_errors.py [--cases 100] [RULE ...]

Each case is a small table with a random family, size, intercept and variance. Its true ℓ comes from
sums on fine grids, written here, and Newton's step on that ℓ gives the distance to the true
maximum. The search's own tolerance, which is no part of the rule's error, is allowed for.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import hglm

SEARCH = 1e-5, 0.003  # what the search may leave in ℓ, and in the estimates in standard errors
LEAST_VARIANCE = 0.05  # below this an estimate is too near its boundary for Newton's step


def normal_grid(points):
    z, width = np.linspace(-7.5, 7.5, points, retstep=True)
    return z, stats.norm.logpdf(z) + np.log(width)


def log_rows(family, y, eta):
    if family == "binomial":
        return y * eta - np.logaddexp(0, eta)
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


def table(rng, family, effects, **groupings):
    """Draw a response whose predictor has these effects, in the shape that they have."""
    x = rng.normal(size=effects.shape[-len(groupings) - 1 :])
    effects = effects[0] + effects[1] * x if effects.ndim > x.ndim else effects
    eta = rng.uniform(-2, 0.5) + 0.5 * x + effects
    y = rng.binomial(1, special.expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))
    columns = {"y": y, "x": x}
    columns |= {name: np.indices(x.shape)[axis] for name, axis in groupings.items()}

    def rows(params, v):
        return log_rows(family, y[..., None], (params[0] + params[1] * x)[..., None] + v)

    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}), x, rows


def intercepts(rng, family):
    shape = rng.integers(15, 150), rng.integers(2, 8)
    is_gamma = family == "poisson" and rng.random() < 0.5
    deviation = rng.uniform(0.6, 3 if family == "binomial" else 1.6)
    v = np.log(rng.gamma(deviation**-2, deviation**2, shape[0])) if is_gamma else None
    v = rng.normal(0, deviation, shape[0]) if v is None else v
    data, _, rows = table(rng, family, v[:, None] + np.zeros(shape), g=0)
    z, logs = normal_grid(1501)
    grid, width = np.linspace(-200, 8, 10_001, retstep=True)

    def truth(p):
        if is_gamma:
            v, own = grid, stats.loggamma.logpdf(grid, 1 / p[2], np.log(p[2])) + np.log(width)
        else:
            v, own = np.sqrt(p[2]) * z, logs
        return special.logsumexp(rows(p, v).sum(axis=1) + own, axis=1).sum()

    return "(1|g)", data, {"random_dist": "gamma" if is_gamma else "normal"}, truth


def slopes(rng, family):
    shape = rng.integers(20, 50), rng.integers(5, 10)
    v = rng.normal(0, rng.uniform(0.5, 1.5 if family == "binomial" else 0.7), (2, shape[0], 1))
    data, x, rows = table(rng, family, v + np.zeros(shape), g=0)
    z, logs = normal_grid(201 if data.y.max() < 100 else 601)  # large counts make narrow peaks
    (a, b), own = (grid.ravel() for grid in np.meshgrid(z, z)), (logs[:, None] + logs).ravel()

    def truth(p):
        v = np.sqrt(p[2]) * a + np.sqrt(p[3]) * b * x[..., None]
        return special.logsumexp(rows(p, v).sum(axis=1) + own, axis=1).sum()

    return "(1|g) + (0 + x|g)", data, {}, truth


def nested(rng, family):
    shape = rng.integers(8, 20), rng.integers(2, 4), rng.integers(2, 4), rng.integers(2, 5)
    deviation = rng.uniform(0.6, 1.4 if family == "binomial" else 0.8)
    v = sum(rng.normal(0, deviation, shape[:k] + (1,) * (4 - k)) for k in (1, 2, 3))
    data, _, rows = table(rng, family, v + np.zeros(shape), a=0, b=1, c=2)
    grid, width = np.linspace(-22, 22, 1101, retstep=True)

    def truth(p):
        logs = rows(p, grid)
        for variance in p[:1:-1]:  # given the sum of the effects above, from the innermost out
            logs = logs.sum(axis=-2)
            top = logs.max(axis=-1, keepdims=True)
            kernel = stats.norm.pdf(grid[:, None], grid, np.sqrt(variance)) * width
            logs = top + np.log(np.exp(logs - top) @ kernel + 1e-300)
        return logs[:, len(grid) // 2].sum()

    return "(1|a/b/c)", data, {}, truth


def crossed(rng, family):
    shape = rng.integers(15, 50), 3, rng.integers(1, 3)
    deviation = rng.uniform(0.7, 2 if family == "binomial" else 1)
    v = rng.normal(0, deviation, (shape[0], 1, 1)) + deviation * np.array([[-0.8], [0], [0.8]])
    data, _, rows = table(rng, family, v + np.zeros(shape), g=0, h=1)
    (z, logs), (w, own) = normal_grid(61 if family == "binomial" else 151), normal_grid(151)

    def truth(p):
        # A group's likelihood, given the three crossed effects, is a sum of products over its own.
        v = (np.sqrt(p[3]) * w[:, None] + np.sqrt(p[2]) * z).ravel()
        cells = rows(p, v).sum(axis=2).reshape(shape[0], 3, len(w), len(z))
        top = cells.max(axis=(2, 3), keepdims=True)
        total = top.sum() + own[:, None, None] + own[:, None] + own
        for a, b, c in np.exp(cells - top):
            total = total + np.log((a[:, None] * b * np.exp(logs)) @ c.T + 1e-300)
        return special.logsumexp(total)

    return "(1|g) + (1|h)", data, {}, truth


def series(rng, family):
    shape, rho = (rng.integers(150, 1500), rng.integers(1, 3)), rng.uniform(0.5, 0.95)
    deviation = rng.uniform(0.8, 2 if family == "binomial" else 1.4)
    v = signal.lfilter([deviation * np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=shape[0]))
    data, _, rows = table(rng, family, v[:, None] + np.zeros(shape), t=0)
    z, logs = normal_grid(601)

    def truth(p):
        moves = stats.norm.pdf(z, p[3] * z[:, None], np.sqrt(1 - p[3] ** 2)) * (z[1] - z[0])
        law, total = np.exp(logs), 0.0
        for step in np.exp(rows(p, np.sqrt(p[2]) * z).sum(axis=1)):
            law = law * step
            law, total = law / law.sum() @ moves, total + np.log(law.sum())
        return total

    return "ar1(t)", data, {}, truth


RULES = {
    "intercepts": (intercepts, {"method": "ela"}),
    "slopes": (slopes, {}),
    "nested": (nested, {}),
    "crossed": (crossed, {}),
    "series": (series, {}),
    "draws": (intercepts, {"draws": 100}),
}


def one_case(design, options, rng):
    """Give the rule, the real errors of ℓ and of the estimates, and the reported ones."""
    while True:
        family = rng.choice(["binomial", "poisson"])
        terms, data, more, truth = design(rng, family)
        fit = hglm.hglm(f"y ~ x + {terms}", data, family=family, **more).fit(**options)
        if fit.converged and fit.params.filter(like="var(").min() > LEAST_VARIANCE:
            break
    params, covariance = fit.params.to_numpy(), fit.cov_params().to_numpy()
    best, steps = params, np.diag(1e-3 * np.minimum(fit.bse, 0.1))
    for _ in range(30):
        score = np.array([(truth(best + h) - truth(best - h)) / (2 * h.sum()) for h in steps])
        move = covariance @ score
        best = best + move
        if np.abs(move / fit.bse).max() < 0.02 or "draws" not in options:
            break
    real = abs(fit.llf - truth(best)), np.abs((params - best) / fit.bse).max()
    found = fit.integration
    kinds = ("expectation propagation", "Sobol", "draws", "nodes")
    return next(x for x in kinds if x in found.rule), *real, found.error, found.parameter_error


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("rules", nargs="*", default=list(RULES))
    parser.add_argument("--cases", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.rules:
        seeds = [[*name.encode(), case] for case in range(arguments.cases)]
        cases = pd.DataFrame(
            [one_case(*RULES[name], np.random.default_rng(seed)) for seed in seeds],
            columns=["rule", "real ℓ", "real θ", "reported ℓ", "reported θ"],
        )
        for kind, slack in zip("ℓθ", SEARCH, strict=True):
            cases[f"ratio {kind}"] = cases[f"real {kind}"] / (cases[f"reported {kind}"] + slack)
            cases[f"within {kind}"] = cases[f"ratio {kind}"] <= 1
        summary = {column: "sum" if "within" in column else "max" for column in cases.columns[1:]}
        by_rule = cases.groupby("rule")
        shown = by_rule.agg(summary).assign(cases=by_rule.size()).round(4)
        print(name, shown.to_string(), sep="\n", flush=True)
