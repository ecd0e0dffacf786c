"""Coverage of 90% intervals in the two exponential models of `hglm.confidence`.

Run ``python docs/studies/exact_coverage.py``. It writes four figures to docs/figures/ and prints
the table of docs/validation.md.

Both models are scale families, so the ripples in a curve are noise: a point has a standard error of
0.3 to 0.5 percentage points. Wald intervals are symmetric, with standard errors from the observed
h-information. Plug-in intervals are quantiles of u given y at the estimate of θ. For u, the paper's
text names only the sizes 1 and, in Example 3, 20. It sets θ = 1 in the conditional study, but once
u is fixed θ has no effect on the data.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from hglm.confidence import exponential_future, exponential_realised

FIGURES = Path(__file__).resolve().parents[1] / "figures"
REPLICATES = 10_000
LEVEL = 0.9
TRUTHS = np.r_[0.01, np.linspace(0.25, 5, 20)]
STYLES = {"h-confidence": ("-", "#0072B2"), "Wald": ("--", "#D55E00"), "plug-in": (":", "#007A58")}


def wald(estimate, relative_variance):
    return stats.norm.interval(LEVEL, estimate, estimate * np.sqrt(relative_variance))


def future_theta(rng, theta, n):
    y = rng.exponential(theta, (REPLICATES, n))
    return theta, {
        "h-confidence": exponential_future(y, axis=1).theta.interval(LEVEL),
        "Wald": wald(y.mean(axis=1), 1 / n),
    }


def realised_theta(rng, theta, m):
    u = rng.exponential(1 / theta, (REPLICATES, 1))
    y = rng.exponential(1 / u, (REPLICATES, m))
    return theta, {
        "h-confidence": exponential_realised(y, axis=1).theta.interval(LEVEL),
        "Wald": wald(y.mean(axis=1), 1 + 1 / m),
    }


def future_u(rng, theta, n):
    y = rng.exponential(theta, (REPLICATES, n))
    return rng.exponential(theta, REPLICATES), {
        "h-confidence": exponential_future(y, axis=1).u.interval(LEVEL),
        "Wald": wald(y.mean(axis=1), 1 + 1 / n),
        "plug-in": stats.expon.interval(LEVEL, scale=y.mean(axis=1)),
    }


def realised_u(rng, u, m):
    y = rng.exponential(1 / u, (REPLICATES, m))
    return u, {
        "h-confidence": exponential_realised(y, axis=1).u.interval(LEVEL),
        "Wald": wald(1 / y.mean(axis=1), 1 / m),
        # u | y is Gamma(m + 1) with rate θ + Σy, and the estimate of θ is the mean of y.
        "plug-in": stats.gamma.interval(LEVEL, m + 1, scale=1 / ((m + 1) * y.mean(axis=1))),
    }


STUDIES = [
    (future_theta, "Example 3, θ", "true θ", "n", (1, 2, 5, 10)),
    (realised_theta, "Example 4, θ", "true θ", "m", (1, 2, 5, 10)),
    (future_u, "Example 3, future u (marginal)", "true θ", "n", (1, 2, 5, 20)),
    (realised_u, "Example 4, realised u (conditional)", "realised u", "m", (1, 2, 5, 20)),
]


def coverage(study, size, rng):
    """Return each method's coverage at every true value."""
    covered = {}
    for value in TRUTHS:
        truth, intervals = study(rng, value, size)
        for method, (low, high) in intervals.items():
            covered.setdefault(method, []).append(np.mean((low < truth) & (truth < high)))
    return covered


def draw(panels, title, axis_label, path):
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    for axis, (name, covered) in zip(axes, panels.items(), strict=True):
        axis.axhline(LEVEL, color="0.7", linewidth=0.8)
        for method, values in covered.items():
            line, colour = STYLES[method]
            axis.plot(TRUTHS, values, line, color=colour, label=method)
        axis.set(title=name, xlabel=axis_label, ylim=(0.6, 1))
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("coverage")
    axes[-1].legend(loc="lower right", frameon=False)
    figure.suptitle(f"{title}: {LEVEL:.0%} intervals")
    figure.savefig(path, dpi=100)


def main():
    rng = np.random.default_rng(0)
    print("| Unknown | Size | h-confidence | Wald | Plug-in |\n|---|---|---|---|---|")
    for study, title, axis_label, symbol, sizes in STUDIES:
        panels = {f"{symbol} = {size}": coverage(study, size, rng) for size in sizes}
        draw(panels, title, axis_label, FIGURES / f"exact_{study.__name__}.png")
        for row, (name, covered) in enumerate(panels.items()):
            cells = [f"{np.mean(covered[m]):.1%}" if m in covered else "" for m in STYLES]
            print("|", " | ".join(["" if row else title, name, *cells]), "|")


if __name__ == "__main__":
    main()
