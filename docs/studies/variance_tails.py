"""Why h-confidence intervals of variances and covariances miss too seldom or too often.

    python docs/studies/variance_tails.py

Both parts take neither a fit nor importance sampling, so the misses are those of the method itself.

The first design is 8 groups crossed with 6 items, with φ = 1. Its three sums of squares are their
mean squares' expectations times χ² variables. So the h-confidence draws each expectation from that
pivot, and keeps the draws in which no variance is negative. The script checks it against hglm.

In the second, each group's two effects are seen without error. Their covariance matrix then has an
inverse Wishart law. It is compared with that under 1/(σ₁σ₂(1 − ρ²)), the reference prior for ρ.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

import hglm

GROUPS, ITEMS, GROUP_VARIANCE = 8, 6, 0.5
ITEM_VARIANCES = 0.01, 0.05, 0.25, 1.0, 4.0
FREEDOM = np.array([GROUPS - 1, ITEMS - 1, (GROUPS - 1) * (ITEMS - 1)])
REPLICATES, POINTS, CHECKS = 20_000, 200, 5
SLOPE_GROUPS, CORRELATIONS, DRAWS = (6, 10, 20), (0.3, 0.8), 399


def confidence_below(squares: np.ndarray, variance: float) -> np.ndarray:
    """Give the confidence that the items' variance is below this, from (3, n) sums of squares."""
    levels = (np.arange(POINTS)[:, None] + 0.5) / POINTS
    scales = squares[2] / special.chdtri(FREEDOM[2], levels)

    def at_least(place: int, expectation: np.ndarray) -> np.ndarray:
        return special.chdtr(FREEDOM[place], squares[place] / expectation)

    above, valid = (at_least(0, scales) * at_least(1, scales + GROUPS * x) for x in (variance, 0))
    return 1 - above.sum(axis=0) / valid.sum(axis=0)


def largest_gap(variance: float, rng: np.random.Generator) -> float:
    """Compare that confidence with hglm's, at hglm's own 95% limits."""
    g, item = np.indices((GROUPS, ITEMS))
    gaps = []
    for _ in range(CHECKS):
        y = rng.normal(0, GROUP_VARIANCE**0.5, (GROUPS, 1)) + rng.normal(0, variance**0.5, ITEMS)
        y = y + rng.normal(size=y.shape)
        centred = y - y.mean()
        rows, columns = centred.mean(axis=1)[g], centred.mean(axis=0)[item]
        squares = (np.array([rows, columns, centred - rows - columns]) ** 2).sum(axis=(1, 2))
        data = {"y": y.ravel(), "g": g.ravel(), "item": item.ravel()}
        limits = hglm.hglm("y ~ 1 + (1|g) + (1|item)", data).fit().conf_int(method="h")
        for limit, level in zip(limits.loc["var(Intercept|item)"], (0.025, 0.975), strict=True):
            gaps.append(abs(confidence_below(squares[:, None], limit)[0] - level))
    return max(gaps)


def with_known_effects(groups: int, correlation: float, rng: np.random.Generator) -> pd.Series:
    """Give the per cent coverage of a mean, a variance and a covariance under each prior."""
    below = []
    for _ in range(REPLICATES):
        v = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], groups)
        root = np.linalg.cholesky(np.linalg.inv((groups - 1) * np.cov(v.T)))
        x = rng.normal(size=(DRAWS, groups, 2)) @ root.T
        draws = np.linalg.inv(x.transpose(0, 2, 1) @ x)
        variance, covariance, other = draws[:, 0, 0], draws[:, 0, 1], draws[:, 1, 1]
        mean_below = special.ndtr(-v[:, 0].mean() * np.sqrt(groups / variance))
        weights = np.array([np.ones(DRAWS), 1 - covariance**2 / variance / other])
        weights /= weights.sum(axis=1, keepdims=True)
        below.append(weights @ np.transpose([mean_below, variance < 1, covariance < correlation]))
    cells = pd.MultiIndex.from_product([["h", "reference"], ["mean", "variance", "covariance"]])
    return pd.Series(100 * (np.abs(np.array(below) - 0.5) < 0.475).mean(axis=0).ravel(), cells)


def main() -> None:
    """Print the per cent of intervals wholly above the truth and below it, and then coverages."""
    rng, rows = np.random.default_rng(0), {}
    for variance in ITEM_VARIANCES:
        expectations = np.array([[1 + ITEMS * GROUP_VARIANCE], [1 + GROUPS * variance], [1]])
        squares = expectations * rng.chisquare(FREEDOM[:, None], (3, REPLICATES))
        below = confidence_below(squares, variance)
        shares = np.mean(below < 0.025), np.mean(below > 0.975), largest_gap(variance, rng)
        rows[variance] = 100 * np.array(shares)
    print(pd.DataFrame(rows, ["too high", "too low", "gap to hglm"]).round(2))
    cases = product(SLOPE_GROUPS, CORRELATIONS)
    print(pd.DataFrame({case: with_known_effects(*case, rng) for case in cases}).round(1))


if __name__ == "__main__":
    main()
