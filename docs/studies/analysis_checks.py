"""Measure the level of two tests and the accuracy of one-step influence, for docs/validation.md.

python docs/studies/analysis_checks.py [overdispersion] [anova] [influence] [figure]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

import hglm

load = hglm.datasets.load


def counts(groups, size, intercept, rng):
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=len(g))
    y = rng.poisson(np.exp(intercept + 0.3 * x + 0.7 * rng.normal(size=groups)[g]))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def overdispersion():
    """Draw data from each fit. With nsim=19, p = 0.05 has the chance 0.05 and p ≤ 0.5 has 0.5."""
    rng = np.random.default_rng(0)
    herds = "cbind(incidence, size - incidence) ~ C(period) + (1|herd)"
    models = {
        "cbpp": hglm.hglm(herds, load("cbpp"), family="binomial"),
        "6 groups of 5": hglm.hglm("y ~ x + (1|g)", counts(6, 5, 2, rng), family="poisson"),
        "150 sparse pairs": hglm.hglm("y ~ x + (1|g)", counts(150, 2, -1, rng), family="poisson"),
    }
    for (name, model), replicates in zip(models.items(), (200, 2000, 200), strict=True):
        results = model.fit()
        fits = (results.refit(y) for _, y in results.simulate(replicates).items())
        p = np.array([fit.test_overdispersion(19, seed).pvalue for seed, fit in enumerate(fits)])
        print(
            f"{name}: {np.mean(p <= 0.05):.3f} at 0.05, {np.mean(p <= 0.5):.3f} at 0.5", flush=True
        )


def anova(replicates=500):
    data = load("sleepstudy")
    pairs = {
        "an intercept": ("", " + (1|Subject)"),
        "a correlated slope": (" + (1|Subject)", " + (Days|Subject)"),
        "both at once": ("", " + (Days|Subject)"),
    }
    for name, terms in pairs.items():
        small, large = (hglm.hglm(f"Reaction ~ Days{t}", data).fit(reml=True) for t in terms)
        draws = small.simulate(replicates).items()
        p = np.array([hglm.anova(small.refit(y), large.refit(y)).pvalue.iloc[1] for _, y in draws])
        print(f"{name}: {np.mean(p <= 0.05):.3f} at 0.05", flush=True)


def influence():
    cases = [
        ("sleepstudy", "Reaction ~ Days + (Days|Subject)", "gaussian", "Subject"),
        ("epilepsy", "y ~ lbase*trt + lage + V4 + (1|subject)", "poisson", "subject"),
        ("contraception", "use ~ age + urban + (1|district)", "binomial", "district"),
        ("toenail", "outcome ~ treatment*time + (1|patientID)", "binomial", "patientID"),
    ]
    for name, formula, family, group in cases:
        results = hglm.hglm(formula, load(name), family=family).fit()
        quick, slow = (results.influence(group, how).cooks_d for how in ("one-step", "refit"))
        print(
            f"{name}: correlation {quick.corr(slow):.3f}, largest by refit {slow.max():.3f}, "
            f"the same level by one step {quick[slow.idxmax()]:.3f}",
            flush=True,
        )


def figure():
    results = hglm.hglm("Reaction ~ Days + (Days|Subject)", load("sleepstudy")).fit(reml=True)
    picture, axes = pyplot.subplots(2, 3, figsize=(11.5, 7), layout="constrained")
    results.plot_ranef(term="Days", ax=axes[0, 0])
    results.plot_effect_distribution(term="Days", ax=axes[0, 1])
    results.plot_confidence("var(Days|Subject)", ax=axes[0, 2])
    results.plot_residuals(ax=axes[1, :2])
    results.plot_prediction(
        pd.DataFrame({"Days": range(10)}), obs=True, marginal=True, ax=axes[1, 2]
    )
    picture.savefig(Path(__file__).parents[1] / "figures" / "analysis_plots.png", dpi=75)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {study.__name__: study for study in (overdispersion, anova, influence, figure)}
    for name in sys.argv[1:] or studies:
        studies[name]()
