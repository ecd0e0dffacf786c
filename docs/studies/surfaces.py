"""The h-likelihood as a surface, with the marginal and predictive likelihoods as its shadows.

The model is y ~ N(xθ + v, 1) with one v ~ N(0, 1). Run ``python docs/studies/surfaces.py``. It
writes docs/figures/surfaces.png and prints the ratio of widths in docs/validation.md. The paper
gives neither its x nor its θ, so those are ours.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import hglm

FIGURE = Path(__file__).resolve().parents[1] / "figures" / "surfaces.png"
SIZE = 2000
BLUE, RED, ORANGE = "#0072B2", "#C1121F", "#E69F00"


def log_normal(x):
    return -0.5 * (x**2 + np.log(2 * np.pi))


class SharedEffect(hglm.GenericHLikelihoodModel):
    def log_conditional(self, params, u):
        return log_normal(self.endog - params["theta"] * self.exog - u)

    def log_effects(self, params, u):
        return log_normal(u)

    def closed_modification(self, params):
        return 0.5 * np.log(2 * np.pi / (SIZE + 1))  # v | y has the precision SIZE + 1


def heights(x, rng):
    """Give the grids of θ and v, and H and the marginal likelihood, each over its maximum."""
    model = SharedEffect(x + rng.normal() + rng.normal(size=SIZE), x, start={"theta": 0})
    results, steps = model.fit(), np.linspace(-3.5, 3.5, 101)
    effect = results.ranef(method="wald").iloc[0]
    theta = results.params["theta"] + results.bse["theta"] * steps
    v = effect["estimate"] + effect["se"] * steps
    h = np.array([[model.hloglike([a], b) for b in v] for a in theta])
    marginal = np.array([model.loglike([a]) for a in theta])
    return theta, v, np.exp(h - results.llf), np.exp(marginal - results.llf)


def draw(panel, title, theta, v, surface, marginal):
    panel.plot_surface(
        *np.meshgrid(theta, v, indexing="ij"), surface, color=BLUE, alpha=0.45, rstride=1, cstride=1
    )
    wall = np.full(len(v), theta[0])
    panel.plot(theta, np.full(len(theta), v[-1]), marginal, color=RED, label="marginal likelihood")
    panel.plot(wall, v, surface[len(theta) // 2], color=ORANGE, label="predictive likelihood at θ̂")
    panel.plot(wall, v, surface.max(axis=0), "k--", linewidth=1, label="profile h-likelihood of v")
    panel.set(xlabel="θ", ylabel="v", title=title)
    panel.locator_params(nbins=4)
    panel.view_init(22, -55)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    for place, low in enumerate((-0.5, -1)):
        theta, v, surface, marginal = heights(rng.uniform(low, low + 1, SIZE), rng)
        title = f"x uniform on ({low:g}, {low + 1:g})"
        panel = figure.add_subplot(1, 2, place + 1, projection="3d")
        draw(panel, title, theta, v, surface, marginal)
        widths = surface.max(axis=0).sum() / surface[len(theta) // 2].sum()
        print(
            f"{title}: the profile of v is {widths:.2f} times as wide as the predictive likelihood"
        )
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(FIGURE, dpi=85)
