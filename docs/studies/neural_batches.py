"""Mini-batch training by the h-likelihood and by the marginal likelihood: models M1 and M2.

    python docs/studies/neural_batches.py [--minutes 30] [--repetitions 10]
    python docs/studies/neural_batches.py --fit

Both models are from section 3.3 of Lee and Lee. Every method gets the same table, split, first
weights, optimiser and loop, so only the loss and the batches differ. The script prints a table
and draws docs/figures/neural_batches.png. With --fit, it runs NeuralHGLM itself on the first
repetition's tables instead.
"""

import argparse
import copy
import math
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from torch import nn
from torch.nn.functional import pad

from hglm.neural import GaussianLoss, NeuralHGLM
from hglm.neural.tridiagonal import Tridiagonal

GROUPS, ROWS, COVARIATES, RHO = 5_000, 20, 50, 0.7
RATE, BATCH = 0.001, 1_024
HIDDEN = {"M1": (), "M2": (100, 50, 25, 12)}
EPOCHS = {"M1": 60, "M2": 60}
FIGURE = Path(__file__).parents[1] / "figures" / "neural_batches.png"


def simulate(model, seed):
    """Covariates, response and group of every row, and which fifth of the rows is the test."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-np.pi / 2, np.pi / 2, (GROUPS * ROWS, COVARIATES))
    shocks = rng.normal(size=GROUPS)
    shocks[1:] *= math.sqrt(1 - RHO**2)
    effects = lfilter([1], [1, -RHO], shocks)
    if model == "M1":
        mean = 1 + x.sum(axis=1) / 5
    else:
        a, b, c = (np.cos(x[:, first : first + 10]).sum(axis=1) for first in (10, 20, 30))
        mean = (1 / (1 + x[:, :10] ** 2)).sum(axis=1) + a + b * c
    groups = np.repeat(np.arange(GROUPS), ROWS)
    y = mean + effects[groups] + rng.normal(size=len(x))
    return x, y, groups, rng.permutation(len(x)) < len(x) // 5


class Method:
    """A way to train: its loss, its batches, and the effects that it predicts with."""

    def __init__(self, y, groups):
        self.y, self.groups = y, groups
        self.h = GaussianLoss(y, groups, times=np.arange(GROUPS))

    def parameters(self):
        return self.h.parameters()

    def batches(self, generator):
        return torch.randperm(len(self.y), generator=generator).split(BATCH)

    def end_epoch(self, network, x):
        pass

    def effects(self, network, x):
        return self.h.effects


class Joint(Method):
    """The paper's method: Adam moves the weights, the effects and the variances."""

    label = "h-likelihood, all by Adam"

    def loss(self, output, rows):
        return self.h(output, rows)


class Alternating(Method):
    """As in NeuralHGLM: Adam moves the weights, and the rest is maximised every epoch."""

    label = "h-likelihood, exact step each epoch"

    def parameters(self):
        self.h.requires_grad_(False)
        return []

    def loss(self, output, rows):
        return self.h.row_loss(output, rows) * self.h.scale

    def end_epoch(self, network, x):
        self.h.maximize(network(x))


class Marginal(Method):
    """The exact marginal likelihood of each batch, at linear cost and not by a dense matrix."""

    label = "marginal, random rows"

    def parameters(self):
        return [self.h.log_variance, self.h.log_scale, self.h.atanh_rho]

    def loss(self, output, rows):
        residual = self.y[rows] - output[:, 0]
        levels, codes, counts = self.groups[rows].unique(return_inverse=True, return_counts=True)
        scale, ratio = self.h.scale, self.h.variance / self.h.scale
        r = self.h.rho ** levels.diff()
        fresh = 1 - r**2
        diagonal = 1 + pad(r**2 / fresh, (1, 0)) + pad(r**2 / fresh, (0, 1)) + ratio * counts
        curvature = Tridiagonal(diagonal, -r / fresh)
        # r′V⁻¹r is the least penalised sum of squares, so autograd need not follow v.
        totals = residual.new_zeros(len(levels)).index_add(0, codes, residual)
        v = ratio.detach() * curvature.solve(totals)
        penalty = v[0] ** 2 + ((v[1:] - r * v[:-1]) ** 2 / fresh).sum()
        quadratic = ((residual - v[codes]).square().sum() + penalty / ratio) / scale
        log_det = len(rows) * scale.log() + fresh.log().sum() + curvature.log_det()
        return (quadratic + log_det) / (2 * len(rows))

    def effects(self, network, x):
        """The best that the network allows: variances and effects from all rows, off the clock."""
        best = copy.deepcopy(self.h)
        best.maximize(network(x))
        return best.effects


class MarginalBlocks(Marginal):
    """The same on runs of neighbouring groups, which keep nearly all of the correlation."""

    label = "marginal, neighbouring groups"

    def batches(self, generator):
        shift = int(torch.randint(BATCH, (), generator=generator))
        runs = torch.arange(len(self.y)).roll(shift).split(BATCH)
        return [runs[i] for i in torch.randperm(len(runs), generator=generator)]


class NoEffects(Method):
    label = "no effects"

    def parameters(self):
        return []

    def loss(self, output, rows):
        return (self.y[rows] - output[:, 0]).square().mean()


METHODS = (Alternating, Joint, Marginal, MarginalBlocks, NoEffects)


def check_baseline():
    """The baseline's loss must be the normal density of its batch."""
    _, y, groups, _ = simulate("M1", 0)
    method, rows = (
        Marginal(torch.tensor(y), torch.tensor(groups)),
        torch.arange(0, 900, 7) ** 2 // 99,
    )
    h, level = method.h, method.groups[rows]
    covariance = h.variance * h.rho ** (level[:, None] - level).abs() + h.scale * torch.eye(
        len(rows)
    )
    normal = torch.distributions.MultivariateNormal(0 * method.y[rows], covariance)
    dense = -normal.log_prob(method.y[rows]) / len(rows) - math.log(2 * math.pi) / 2
    torch.testing.assert_close(method.loss(torch.zeros(len(rows), 1), rows), dense)


def perceptron(hidden, seed):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        sizes, layers = (COVARIATES, *hidden), []
        for inputs, outputs in zip(sizes, (*hidden, 1), strict=True):
            layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return nn.Sequential(*layers[:-1])


def repetition(model, seed):
    """Test RMSE and training time of each method after each epoch."""
    x, y, groups, test = simulate(model, seed)
    unit = y[~test].std()
    x = torch.tensor((x - x[~test].mean(axis=0)) / x[~test].std(axis=0), dtype=torch.float32)
    y, groups = torch.tensor((y - y[~test].mean()) / unit), torch.tensor(groups)
    (x, x_test), (y, y_test), (groups, groups_test) = ((a[~test], a[test]) for a in (x, y, groups))
    for kind in METHODS:
        method, network = kind(y, groups), perceptron(HIDDEN[model], seed)
        adam = torch.optim.Adam([*network.parameters(), *method.parameters()], RATE, fused=True)
        generator, seconds = torch.Generator().manual_seed(seed), 0.0
        for epoch in range(1, EPOCHS[model] + 1):
            start = time.process_time()
            for rows in method.batches(generator):
                adam.zero_grad()
                (method.loss(network(x[rows]), rows) * len(rows) / BATCH).backward()
                adam.step()
            with torch.no_grad():
                method.end_epoch(network, x)
                seconds += time.process_time() - start
                error = y_test - network(x_test)[:, 0] - method.effects(network, x)[groups_test]
            yield (
                model,
                seed,
                kind.label,
                epoch,
                seconds,
                unit * float(error.square().mean().sqrt()),
            )


def fit_by_formula(model):
    """NeuralHGLM from a table, with the paper's layers and every other option at its default."""
    x, y, groups, test = simulate(model, 1)
    data = pd.DataFrame(x).add_prefix("x")
    formula = f"y ~ {' + '.join(data)} + ar1(group)"
    data, start = data.assign(y=y, group=groups), time.process_time()
    results = NeuralHGLM.from_formula(formula, data[~test], hidden=HIDDEN[model]).fit()
    return {
        "model": model,
        "seconds": time.process_time() - start,
        "epochs": len(results.history),
        "rmse": np.sqrt(np.mean((y[test] - results.predict(data[test])) ** 2)),
        "variance": results.cov_re["group"].iloc[0, 0],
        "rho": results.rho,
        "scale": results.scale,
    }


def draw(curves):
    figure, axes = plt.subplots(2, 2, figsize=(9, 6.4), sharey="row", layout="constrained")
    limits = {"M1": (1.0, 1.6), "M2": (2.0, 4.5)}
    for (model, runs), row in zip(curves.groupby("model"), axes, strict=True):
        for kind, style in zip(METHODS, ("-", "-", "--", "--", ":"), strict=True):
            by_epoch = runs[runs["method"] == kind.label].groupby("epoch")
            mean = by_epoch[["seconds", "rmse"]].mean().reset_index()
            for ax, along in zip(row, ("epoch", "seconds"), strict=True):
                (line,) = ax.plot(mean[along], mean["rmse"], style, label=kind.label)
                band = by_epoch["rmse"].min(), by_epoch["rmse"].max()
                ax.fill_between(mean[along], *band, color=line.get_color(), alpha=0.15, lw=0)
        row[0].set(xlabel="epochs", ylabel=f"{model}: test RMSE", ylim=limits[model])
        row[1].set(xlabel="CPU seconds of training")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(FIGURE, dpi=90)


def tabulate(curves):
    """Means over the repetitions, with the standard deviation of the last RMSE."""
    runs = curves.groupby(["model", "method", "seed"], sort=False)
    each = runs.agg(last=("rmse", "last"), best=("rmse", "min"), seconds=("seconds", "last"))
    reached = curves[curves["rmse"] <= 1.05].groupby(["model", "method", "seed"]).first()
    each = each.join(reached[["epoch", "seconds"]].add_suffix("_to_1.05"))
    methods = each.groupby(["model", "method"], sort=False)
    return methods.mean().assign(sd_last=methods["last"].std(), repetitions=methods.size())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--repetitions", type=int, default=10)
    parser.add_argument("--curves", type=Path, help="also write every curve to this CSV file")
    parser.add_argument("--fit", action="store_true", help="run NeuralHGLM with its defaults")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # dead units leave numbers that slow every method down
    if options.fit:
        print(pd.DataFrame(map(fit_by_formula, HIDDEN)).round(3).to_string(index=False))
        return
    check_baseline()
    start, records = time.monotonic(), []
    for done in range(1, options.repetitions + 1):
        records += [record for model in HIDDEN for record in repetition(model, done)]
        curves = pd.DataFrame(
            records, columns=["model", "seed", "method", "epoch", "seconds", "rmse"]
        )
        if options.curves:
            curves.to_csv(options.curves, index=False)
        minutes = (time.monotonic() - start) / 60
        print(f"{done} repetitions in {minutes:.1f} minutes", flush=True)
        if minutes * (done + 1) / done > options.minutes:
            break
    print(tabulate(curves).round(4).to_string())
    draw(curves)


if __name__ == "__main__":
    main()
