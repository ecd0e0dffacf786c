"""Measure the error of the plain Monte Carlo ELA against the number of draws, on `epilepsy`.

    python docs/studies/ela_draws.py

The model is Poisson, with a gamma effect for each patient and another for each visit. The truth is
its fit by quadrature. This prints the table of docs/validation.md and redraws its figure.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import hglm

FIGURE = Path(__file__).parents[1] / "figures" / "ela_draws.png"
FORMULA = "y ~ lbase*trt + lage + V4 + (1|subject) + (1|visit)"
DRAWS = (1, 10, 100, 1000)
SEEDS = 100
SAMPLINGS = {
    "Poisson–normal–normal": {"proposal": "normal", "collapse": False},
    "Poisson–gamma–gamma": {"proposal": "conjugate", "collapse": False},
    "NB–gamma": {"proposal": "conjugate", "collapse": True},
}
COLOURS = ("#0072B2", "#E69F00", "#009E73")
PANELS = {
    "Intercept": "Intercept",
    "lbase": "Coefficient of lbase",
    "var(Intercept|subject)": "λ of patients",
    "var(Intercept|visit)": "λ of visits",
}


def measure():
    """Give each fit's absolute errors in standard errors, and those of Laplace."""
    data = hglm.datasets.load("epilepsy")
    data["visit"] = np.arange(len(data))
    model = hglm.hglm(FORMULA, data, family="poisson", random_dist="gamma")
    truth = model.fit()

    def errors(fit):
        return ((fit.params - truth.params) / truth.bse).abs()

    rows = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # few draws warn of the very error that is measured here
        for name, options in SAMPLINGS.items():
            for draws in DRAWS:
                for seed in range(SEEDS):
                    fit = model.fit(draws=draws, seed=seed, progress=False, **options)
                    rows[name, draws, seed] = {
                        **errors(fit),
                        "largest": errors(fit).max(),
                        "reported": fit.integration.parameter_error,
                        "ess": fit.integration.ess,
                        "converged": fit.converged,
                    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["sampling", "draws", "seed"])
    return table, errors(model.fit(method="laplace", collapse=False))


def report(table, laplace):
    groups = table.groupby(["sampling", "draws"], sort=False)
    summary = groups[["largest", "reported", "ess"]].median().join(groups["converged"].sum())
    print("Medians over the seeds, and the number of fits that converged")
    print(summary.round(4).to_string())
    print(f"Laplace: largest error {laplace.max():.4f}")


def draw(table, laplace):
    figure, axes = plt.subplots(2, 2, figsize=(8, 5.6), sharex=True, sharey=True)
    figure.set_layout_engine("constrained")
    for axis, (parameter, title) in zip(axes.flat, PANELS.items(), strict=True):
        handles = []
        for place, (name, colour) in enumerate(zip(SAMPLINGS, COLOURS, strict=True)):
            by_draws = table[parameter].xs(name).groupby("draws")
            boxes = axis.boxplot(
                [errors for _, errors in by_draws],
                positions=np.arange(len(DRAWS)) + 0.26 * (place - 1),
                widths=0.2,
                whis=(5, 95),
                showfliers=False,
                patch_artist=True,
                boxprops={"facecolor": colour},
                medianprops={"color": "black"},
            )
            handles.append(boxes["boxes"][0])
        handles.append(axis.axhline(laplace[parameter], color="black", linestyle=":"))
        axis.set(title=title, yscale="log")
        axis.set_xticks(range(len(DRAWS)), [f"{draws:,}" for draws in DRAWS])
        axis.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Draws, B")
    figure.supylabel("Absolute error, in standard errors")
    figure.legend(
        handles, [*SAMPLINGS, "Laplace"], loc="outside upper center", ncols=4, frameon=False
    )
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    measured = measure()
    report(*measured)
    draw(*measured)
