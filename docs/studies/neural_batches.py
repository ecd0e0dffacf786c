"""Mini-batch training by the h-likelihood and by the marginal likelihood: models M1 and M2.

    python docs/studies/neural_batches.py [--repetitions 3] [--only EXPERIMENT ...]
    python docs/studies/neural_batches.py --fit
    python docs/studies/neural_batches.py --dense

Both models are from section 3.3 of Lee and Lee. Within an experiment, every method gets the same
table, split, first weights, optimiser, stopping rule and scoring, so only the loss and the batches
differ. Each finished run is added to neural_batches.csv and is not run again: delete that file to
start afresh. The script then prints its tables and draws docs/figures/neural_batches.png.

The paper fixes the tables' sizes, the means, ρ, the layers, and Adam's rate and batch size. It
leaves open the effects' variance, the scaling of the data, the first values, the number of epochs,
and how the marginal likelihood is batched and predicts. The experiments are these.

M1, M2            Standardised data, PyTorch's first weights, and λ and φ starting at half of the
                  response's variance.
M2-raw            Raw data, TensorFlow's first weights, and λ and φ starting at 1. It is slow,
                  and runs only when --only names it.
M2-free-constant  M2 for ten epochs, with each batch's mean error removed from every method's loss.
M2-damped         M2, with the square of that error down-weighted in the h-likelihood.
M2-true-rho       M2, with the marginal likelihood's ρ held at its true value.

With --fit, it runs NeuralHGLM itself instead. With --dense, it times an epoch of the marginal
likelihood computed from a dense covariance matrix.
"""

import argparse
import copy
import math
import time
from collections.abc import Iterator, Sequence
from itertools import count, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter
from torch import Tensor, nn
from torch.nn.functional import pad

from hglm.neural import GaussianLoss, NeuralHGLM
from hglm.neural.tridiagonal import Tridiagonal

# These are the paper's. It gives no variance for the effects, which is 1 here.
GROUPS, ROWS, COVARIATES, RHO = 5_000, 20, 50, 0.7
RATE, BATCH = 0.001, 1_024
HIDDEN = {"M1": (), "M2": (100, 50, 25, 12)}

VALIDATION_ROWS = 4  # more in each group, so that training keeps the paper's 80,000 rows
CHECK_EVERY = 10  # epochs; a check costs about as much as one of them
# A run has levelled off when its best validation RMSE gains less than 1% in 30 epochs. Three
# checks are enough that one unlucky check does not end it.
LEAST_GAIN, PATIENCE = 0.01, 30
COMMON_EPOCH = 100  # no run on M2 stops sooner, so methods can be compared at equal training
# The marginal likelihood of random rows gives a batch's mean error about this weight once λ is
# near φ and ρ near 0.96, as they are early in training: 1 / (1 + 0.2 (1 + ρ) / (1 − ρ)).
DAMPED_WEIGHT = 0.1
RESULTS = Path(__file__).with_suffix(".csv")
FIGURE = Path(__file__).parents[1] / "figures" / "neural_batches.png"


class Rows(NamedTuple):
    x: Tensor
    y: Tensor
    groups: Tensor


def simulate(model: str, seed: int) -> tuple[Rows, Rows, Rows]:
    """The training, validation and test rows. The test is a random fifth of the paper's table."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=GROUPS)
    shocks[1:] *= math.sqrt(1 - RHO**2)
    effects = lfilter([1], [1, -RHO], shocks)

    def draw_rows(each: int) -> Rows:
        x = rng.uniform(-np.pi / 2, np.pi / 2, (GROUPS * each, COVARIATES))
        if model == "M1":
            mean = 1 + x.sum(axis=1) / 5
        else:
            a, b, c = (np.cos(x[:, first : first + 10]).sum(axis=1) for first in (10, 20, 30))
            mean = (1 / (1 + x[:, :10] ** 2)).sum(axis=1) + a + b * c
        groups = np.repeat(np.arange(GROUPS), each)
        y = mean + effects[groups] + rng.normal(size=len(x))
        return Rows(*map(torch.tensor, (x, y, groups)))

    table, validation = draw_rows(ROWS), draw_rows(VALIDATION_ROWS)
    test = torch.tensor(rng.permutation(GROUPS * ROWS) < GROUPS * ROWS // 5)
    return Rows(*(a[~test] for a in table)), validation, Rows(*(a[test] for a in table))


class Method:
    """A way to train: its loss, its batches, and what Adam moves besides the weights."""

    label: str

    def __init__(self, y: Tensor, groups: Tensor) -> None:
        self.y, self.groups = y, groups
        self.h = GaussianLoss(y, groups, times=np.arange(GROUPS))

    def parameters(self) -> list[nn.Parameter]:
        return []

    def batches(self, generator: torch.Generator) -> Sequence[Tensor]:
        return torch.randperm(len(self.y), generator=generator).split(BATCH)

    def loss(self, output: Tensor, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def end_epoch(self, network: nn.Sequential, x: Tensor) -> None:
        pass


class Joint(Method):
    """Adam moves the weights, the effects and the variances."""

    label = "h-likelihood, all by Adam"

    def parameters(self) -> list[nn.Parameter]:
        return list(self.h.parameters())

    def loss(self, output: Tensor, rows: Tensor) -> Tensor:
        return self.h(output, rows)


class Alternating(Method):
    """As in NeuralHGLM: after each epoch, the constant, effects and variances are refitted."""

    label = "h-likelihood, exact step each epoch"

    def __init__(self, y: Tensor, groups: Tensor) -> None:
        super().__init__(y, groups)
        self.h.requires_grad_(False)

    def loss(self, output: Tensor, rows: Tensor) -> Tensor:
        return self.h.row_loss(output, rows)

    def end_epoch(self, network: nn.Sequential, x: Tensor) -> None:
        output = network(x)
        step = self.h.regress(output, torch.ones(len(x), 1))
        network[-1].bias += step
        self.h.maximize(output + step)


class Marginal(Method):
    """The exact marginal likelihood of each batch, at linear cost and not by a dense matrix."""

    label = "marginal, random rows"

    def parameters(self) -> list[nn.Parameter]:
        return [self.h.log_variance, self.h.log_scale, self.h.atanh_rho]

    def loss(self, output: Tensor, rows: Tensor) -> Tensor:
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


class MarginalKnownRho(Marginal):
    """With ρ held at its true value, a common error cannot pass for a long-lived effect."""

    label = "marginal, random rows, true rho"

    def parameters(self) -> list[nn.Parameter]:
        nn.init.constant_(self.h.atanh_rho, math.atanh(RHO))
        return [self.h.log_variance, self.h.log_scale]


class Dense(Marginal):
    """The same loss, from the Cholesky factor of the batch's covariance matrix."""

    label = "marginal, dense matrix"

    def loss(self, output: Tensor, rows: Tensor) -> Tensor:
        level, h = self.groups[rows], self.h
        by_lag = h.variance * h.rho ** torch.arange(GROUPS)
        covariance = by_lag[(level[:, None] - level).abs()] + h.scale * torch.eye(len(rows))
        root = torch.linalg.cholesky(covariance)
        z = torch.linalg.solve_triangular(root, self.y[rows, None] - output, upper=False)
        return (z.square().sum() / 2 + root.diagonal().log().sum()) / len(rows)


class MarginalBlocks(Marginal):
    """The marginal likelihood of runs of neighbouring groups, which keep their correlation."""

    label = "marginal, neighbouring groups"

    def batches(self, generator: torch.Generator) -> Sequence[Tensor]:
        shift = int(torch.randint(BATCH, (), generator=generator))
        runs = torch.arange(len(self.y)).roll(shift).split(BATCH)
        return [runs[i] for i in torch.randperm(len(runs), generator=generator)]


class Experiment(NamedTuple):
    model: str
    methods: tuple[type[Method], ...]
    raw: bool = False  # no standardising, TensorFlow's first weights, and λ and φ start at 1
    constant_weight: float = 1.0  # of the square of a batch's mean error, in the loss
    epochs: int | None = None  # None trains until the run levels off


METHODS = (Joint, Alternating, Marginal, MarginalBlocks)
EXPERIMENTS = {
    "M2": Experiment("M2", METHODS),
    "M2-raw": Experiment("M2", (Joint, Marginal), raw=True),
    "M2-free-constant": Experiment("M2", METHODS, constant_weight=0.0, epochs=CHECK_EVERY),
    "M2-damped": Experiment("M2", (Joint,), constant_weight=DAMPED_WEIGHT),
    "M2-true-rho": Experiment("M2", (MarginalKnownRho,)),
    "M1": Experiment("M1", METHODS),
}


def check_baseline() -> None:
    """The marginal loss at linear cost must be the normal density of its batch."""
    _, y, groups = simulate("M1", 0)[0]
    rows = torch.arange(0, 900, 7) ** 2 // 99  # some in one group, and some far apart
    output = torch.zeros(len(rows), 1)
    torch.testing.assert_close(*(kind(y, groups).loss(output, rows) for kind in (Marginal, Dense)))


def perceptron(experiment: Experiment, seed: int) -> nn.Sequential:
    torch.manual_seed(seed)
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise((COVARIATES, *HIDDEN[experiment.model], 1)):
        layer = nn.Linear(inputs, outputs)
        if experiment.raw:
            nn.init.xavier_uniform_(layer.weight)
            nn.init.zeros_(layer.bias)
        layers += [layer, nn.ReLU(inplace=True)]
    return nn.Sequential(*layers[:-1])


def prepare(experiment: Experiment, seed: int) -> tuple[list[Rows], float]:
    """The three tables as the network sees them, and the unit of their response."""
    tables = simulate(experiment.model, seed)
    if experiment.raw:
        return [Rows(x.float(), y, groups) for x, y, groups in tables], 1.0
    (x_sd, x_mean), (unit, y_mean) = (torch.std_mean(a, dim=0) for a in tables[0][:2])
    scaled = [Rows(((x - x_mean) / x_sd).float(), (y - y_mean) / unit, g) for x, y, g in tables]
    return scaled, float(unit)


def score(method: Method, network: nn.Module, tables: list[Rows], unit: float) -> dict[str, float]:
    """Every network is judged alike, with the constant and effects refitted to the training rows.

    `test_own` and `own_scale` use the method's own effects and φ instead.
    """
    training, validation, test = (table.y - network(table.x)[:, 0] for table in tables)
    constant, best = training.mean(), copy.deepcopy(method.h)
    best.maximize(method.y - training + constant)

    def rmse(error: Tensor) -> float:
        return unit * float(error.square().mean().sqrt())

    return {
        "validation": rmse(validation - constant - best.effects[tables[1].groups]),
        "test": rmse(test - constant - best.effects[tables[2].groups]),
        "test_own": rmse(test - method.h.effects[tables[2].groups]),
        "constant": unit * float(constant),
        "scale": unit**2 * float(best.scale),
        "own_scale": unit**2 * float(method.h.scale),
    }


def train(experiment: Experiment, kind: type[Method], seed: int) -> Iterator[dict[str, float]]:
    """The scores of one run at each check. Its CPU seconds leave the checks out."""
    tables, unit = prepare(experiment, seed)
    x, y, groups = tables[0]
    method, network = kind(y, groups), perceptron(experiment, seed)
    if experiment.raw:
        method.h.unit = 1.0
        nn.init.zeros_(method.h.log_variance)
        nn.init.zeros_(method.h.log_scale)
    adam = torch.optim.Adam([*network.parameters(), *method.parameters()], RATE, fused=True)
    generator, seconds, errors = torch.Generator().manual_seed(seed), 0.0, []
    for epoch in count(1):
        start = time.process_time()
        for rows in method.batches(generator):
            adam.zero_grad()
            output = network(x.index_select(0, rows))
            if shift := 1 - math.sqrt(experiment.constant_weight):
                output = output + shift * (y[rows].mean() - output.mean())
            # The last batch is short, and counts in proportion to its rows.
            (method.loss(output, rows) * len(rows) / BATCH).backward()
            adam.step()
        with torch.no_grad():
            method.end_epoch(network, x)
            seconds += time.process_time() - start
            if epoch % CHECK_EVERY and epoch != experiment.epochs:
                continue
            scores = score(method, network, tables, unit)
        yield {"epoch": epoch, "seconds": seconds} | scores
        errors.append(scores["validation"])
        earlier = min(errors[: -(PATIENCE // CHECK_EVERY)], default=math.inf)
        if epoch == experiment.epochs or min(errors) > (1 - LEAST_GAIN) * earlier:
            return


def fit_by_formula(model: str, seed: int) -> dict[str, Any]:
    """NeuralHGLM from a table, with the paper's layers and every other option at its default."""
    training, _, test = (
        pd.DataFrame(x.numpy()).add_prefix("x").assign(y=y.numpy(), group=groups.numpy())
        for x, y, groups in simulate(model, seed)
    )
    formula = f"y ~ {' + '.join(training.columns[:COVARIATES])} + ar1(group)"
    start = time.process_time()
    results = NeuralHGLM.from_formula(formula, training, hidden=HIDDEN[model]).fit()
    return {
        "model": model,
        "seconds": time.process_time() - start,
        "epochs": len(results.history),
        "rmse": np.sqrt(np.mean((test["y"] - results.predict(test)) ** 2)),
        "variance": results.cov_re["group"].iloc[0, 0],
        "rho": results.rho,
        "scale": results.scale,
    }


def draw(curves: pd.DataFrame) -> None:
    """One line for each repetition, since they stop at different epochs."""
    figure, axes = plt.subplots(1, 3, figsize=(10, 4), sharey=True, layout="constrained")
    panels: dict[str, list[tuple[str, type[Method]]]] = {
        "Standardised": [("M2", kind) for kind in METHODS],
        "h-likelihood's intercept damped": [("M2-damped", Joint), ("M2", Marginal)],
        "Raw units": [("M2-raw", Joint), ("M2-raw", Marginal)],
    }
    for (title, lines), ax in zip(panels.items(), axes, strict=True):
        for name, kind in lines:
            runs = curves[(curves["experiment"] == name) & (curves["method"] == kind.label)]
            style = f"C{METHODS.index(kind)}{'--' if issubclass(kind, Marginal) else '-'}"
            for seed, run in runs.groupby("seed"):
                label = kind.label if seed == 1 else None
                ax.plot(run["epoch"], run["test"], style, lw=1.1, label=label)
        ax.set(title=title, xlabel="epochs", xlim=(0, None), ylim=(2.0, 3.4))
    axes[0].set(ylabel="test RMSE on M2")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.savefig(FIGURE, dpi=90)


def tabulate(curves: pd.DataFrame) -> None:
    runs = curves.groupby(["experiment", "method", "seed"])
    views = {
        "At the first check": runs.head(1),
        f"At epoch {COMMON_EPOCH}": curves[curves["epoch"] == COMMON_EPOCH],
        "At the best validation RMSE": curves.loc[runs["validation"].idxmin()],
        "At the last check": runs.tail(1),
    }
    for title, rows in views.items():
        methods = rows.drop(columns="seed").groupby(["experiment", "method"])
        table = methods.mean().assign(test_sd=methods["test"].std(), runs=methods.size())
        print(title, table.round(3).to_string(), sep="\n", end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=3)
    usual = [name for name, experiment in EXPERIMENTS.items() if not experiment.raw]
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=usual)
    parser.add_argument("--fit", action="store_true", help="run NeuralHGLM with its defaults")
    parser.add_argument("--dense", action="store_true", help="time an epoch of each loss")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # dead units leave numbers that slow every method down
    seeds = range(1, options.repetitions + 1)
    if options.fit:
        fits = pd.DataFrame(fit_by_formula(model, seed) for model in HIDDEN for seed in seeds)
        print(fits.groupby("model").agg(["mean", "std"]).round(3).to_string())
        return
    check_baseline()
    if options.dense:
        for kind in (Joint, Marginal, Dense):
            (check,) = train(Experiment("M2", (kind,), epochs=1), kind, 1)
            print(f"{kind.label}: {check['seconds']:.2f} s, test RMSE {check['test']:.4f}")
        return
    keys = ["experiment", "method", "seed"]
    done = set(pd.read_csv(RESULTS).set_index(keys).index) if RESULTS.exists() else set()
    for seed in seeds:
        for name in options.only:
            for kind in EXPERIMENTS[name].methods:
                if (key := (name, kind.label, seed)) in done:
                    continue
                labels = dict(zip(keys, key, strict=True))
                run = pd.DataFrame(labels | check for check in train(EXPERIMENTS[name], kind, seed))
                run.round(4).to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False)
                print(*run.round(3).iloc[-1], flush=True)
    curves = pd.read_csv(RESULTS)
    tabulate(curves)
    draw(curves)


if __name__ == "__main__":
    main()
