"""Coverage of nominal 95% intervals in one-way models with few groups.

    python docs/studies/coverage.py [DIRECTORY] [--models NAME ...]

It writes coverage.csv beside this file and figures/coverage.png. Each block of replicates is kept
in DIRECTORY as it ends, so a stopped run resumes where it was. With `--models`, the rows of the
other models in coverage.csv stay as they are.
"""

from __future__ import annotations

import argparse
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import hglm

MODELS = {
    "normal-normal": {},
    "Poisson-gamma": {"family": "poisson", "random_dist": "gamma"},
    "binomial-normal": {"family": "binomial", "var_weights": "trials"},
    "ordinal": {"family": "ordinal"},
    "zero-inflated": {"family": "poisson", "zero_inflation": "~ 1"},
    "Cox-gamma": {"family": "cox", "random_dist": "gamma"},
    "Cox-normal": {"family": "cox"},
    "Weibull-gamma": {"family": "weibull", "random_dist": "gamma"},
}
SURVIVAL = list(MODELS)[5:]
ONE_WAY = list(MODELS)[:3]  # the others have a covariate, more rows, and ten groups only
GROUPS = (5, 10, 20)
REPLICATES = {("h", "wald", "plugin"): 1000, ("c3", "c2"): 1000}  # all see the same tables
MORE_REPLICATES = {"Cox-gamma": 3000}  # 1,000 left its coverage of the variance in doubt
ROWS, TRIALS, INTERCEPT, VARIANCE, SCALE = 5, 4, 0.5, 0.5, 0.5
DRAWS, BLOCK = 512, 50
MORE_ROWS, MORE_DRAWS, SLOPE, THRESHOLDS, ZERO = 12, 1024, 0.5, (-1.0, 0.25, 1.5), -1.0
PATIENTS, SHAPE, LONGEST = (10, 31), 1.5, 2.0  # in a centre; of the baseline; of the follow-up
EARLY = 0.4  # the time at which survival is predicted
TRUTH = {
    "Intercept": ("intercept", INTERCEPT),
    "x": ("slope", SLOPE),
    "var(Intercept|g)": ("variance", VARIANCE),
    "shape": ("shape", SHAPE),
    "zero[Intercept]": ("zero", ZERO),
    **{f"threshold[{k}|{k + 1}]": (f"threshold {k + 1}", t) for k, t in enumerate(THRESHOLDS)},
}
HERE = Path(__file__).parent


def draw_effects(model: str, groups: int, rng: np.random.Generator) -> np.ndarray:
    if model.endswith("gamma"):
        return np.log(rng.gamma(1 / VARIANCE, VARIANCE, groups))
    return rng.normal(0, np.sqrt(VARIANCE), groups)


def simulate(model: str, groups: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Draw a table, and give the effects behind it."""
    if model in SURVIVAL:
        g = np.repeat(np.arange(groups), rng.integers(*PATIENTS, groups))
        x, v = rng.integers(2, size=len(g)), draw_effects(model, groups, rng)
        times = (rng.exponential(size=len(g)) / np.exp(INTERCEPT + SLOPE * x + v[g])) ** (1 / SHAPE)
        ends = rng.uniform(0, LONGEST, len(g))
        return pd.DataFrame({"time": np.minimum(times, ends), "y": times < ends, "g": g, "x": x}), v
    if model not in ONE_WAY:
        g, v = np.repeat(np.arange(groups), MORE_ROWS), rng.normal(0, np.sqrt(VARIANCE), groups)
        x = rng.normal(size=len(g))
        if model == "ordinal":
            y = np.digitize(SLOPE * x + v[g] + rng.logistic(size=len(g)), THRESHOLDS)
        else:
            y = rng.poisson(np.exp(INTERCEPT + SLOPE * x + v[g]))
            y *= rng.random(len(g)) > special.expit(ZERO)
        return pd.DataFrame({"y": y, "g": g, "x": x}), v
    g, v = np.repeat(np.arange(groups), ROWS), draw_effects(model, groups, rng)
    if model == "Poisson-gamma":
        y = rng.poisson(np.exp(INTERCEPT + v[g]))
    elif model == "normal-normal":
        y = rng.normal(INTERCEPT + v[g], np.sqrt(SCALE))
    else:
        y = rng.binomial(TRIALS, special.expit(INTERCEPT + v[g])) / TRIALS
    return pd.DataFrame({"y": y, "g": g, "trials": TRIALS}), v


def replicate(model: str, groups: int, number: int, methods: tuple[str, ...]) -> list[dict]:
    """Record whether each interval covers. One that is refused or missing does not."""
    rng = np.random.default_rng([list(MODELS).index(model), groups, number])
    data, v = simulate(model, groups, rng)
    formula, draws = ("y ~ 1 + (1|g)", DRAWS) if model in ONE_WAY else ("y ~ x + (1|g)", MORE_DRAWS)
    formula = formula.replace("y", "Surv(time, y)") if model in SURVIVAL else formula
    results = hglm.hglm(formula, data, **MODELS[model]).fit(reml=model == "normal-normal")
    truth = {name: TRUTH[name] for name in results.params.index if name in TRUTH}
    effect = stats.gamma(1 / VARIANCE, scale=VARIANCE)
    rank = effect.cdf(np.exp(v)) if model.endswith("gamma") else special.ndtr(v / VARIANCE**0.5)
    records = []
    for method in methods:
        options = {} if method == "wald" else {"draws": draws, "seed": number}
        covered, is_refused = {"effect": np.zeros(groups, bool)}, False
        if method != "plugin":
            covered |= {unknown: [False] for unknown, _ in truth.values()}
        try:
            table = results.ranef(method=method, **options)
            covered["effect"] = (table["lower"] <= v) & (v <= table["upper"])
            if method != "plugin":
                limits = results.conf_int(method=method, **options)
                for name, (unknown, value) in truth.items():
                    covered[unknown] = [limits.loc[name, 0] <= value <= limits.loc[name, 1]]
                if model in SURVIVAL:
                    covered |= cover_curves(results, model, v[0], method, options)
        except hglm.errors.ModelError:
            is_refused = True
        common = {"model": model, "groups": groups, "replicate": number, "method": method}
        records += [
            common | {"unknown": name, "covered": bool(hit), "refused": is_refused, "rank": place}
            for name, hits in covered.items()
            for hit, place in zip(hits, rank, strict=False)
        ]
    return records


def cover_curves(results, model: str, effect: float, method: str, options: dict) -> dict:
    """Check the survival of a treated patient: in the first centre, and averaged over centres."""
    hazard, row = np.exp(INTERCEPT + SLOPE) * EARLY**SHAPE, {"x": [1], "g": [0]}
    averaged = (1 + VARIANCE * hazard) ** (-1 / VARIANCE)
    if not model.endswith("gamma"):
        nodes, weights = special.roots_hermitenorm(60)
        averaged = np.average(np.exp(-hazard * np.exp(VARIANCE**0.5 * nodes)), weights=weights)
    truths = {"survival in a centre": np.exp(-hazard * np.exp(effect)), "mean survival": averaged}
    covered = {}
    for marginal, (name, truth) in zip((False, True), truths.items(), strict=True):
        curve = results.predict_survival(row, EARLY, marginal=marginal, method=method, **options)
        covered[name] = (curve["lower"] <= truth) & (truth <= curve["upper"])
    return covered


def run(directory: Path, models: list[str]) -> pd.DataFrame:
    """Run the blocks that are not yet in the directory, and read them all."""
    directory.mkdir(parents=True, exist_ok=True)
    paths = []
    starts = range(0, max(*REPLICATES.values(), *MORE_REPLICATES.values()), BLOCK)
    for methods, start, model, groups in product(REPLICATES, starts, models, GROUPS):
        if model not in ONE_WAY and (groups != 10 or "h" not in methods):
            continue
        if start >= MORE_REPLICATES.get(model, REPLICATES[methods]):
            continue
        paths.append(directory / f"{methods[0]}-{model}-{groups}-{start}.csv")
        if not paths[-1].exists():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                numbers = range(start, start + BLOCK)
                records = [r for i in numbers for r in replicate(model, groups, i, methods)]
            pd.DataFrame(records).to_csv(directory / "partial", index=False)
            (directory / "partial").replace(paths[-1])
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)


def summarise(records: pd.DataFrame) -> pd.DataFrame:
    """Give each coverage in per cent, with its standard error over the replicates."""
    keys = ["model", "groups", "unknown", "method"]
    each = records.groupby([*keys, "replicate"], sort=False)[["covered", "refused"]].mean()
    cells = each.groupby(keys, sort=False)
    table = 100 * cells["covered"].agg(coverage="mean", error="sem")
    return table.round(1).assign(
        refused=cells["refused"].sum().astype(int), replicates=cells.size()
    )


def plot(records: pd.DataFrame) -> None:
    """Show coverage against how extreme the group's true effect is, with ten groups."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.9), layout="constrained")
    effects = records[(records["unknown"] == "effect") & (records["groups"] == 10)]
    edges = np.array([0, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1])
    for axes, model in zip(figure.subplots(1, 3, sharey=True), ONE_WAY, strict=True):
        for method in ("h", "c3", "wald", "plugin"):
            own = effects[(effects["model"] == model) & (effects["method"] == method)]
            shares = own.groupby(pd.cut(own["rank"], edges), observed=False)["covered"].mean()
            axes.plot(50 * (edges[1:] + edges[:-1]), 100 * shares, marker=".", label=method)
        axes.axhline(95, color="grey", linewidth=0.8)
        axes.set(title=model, xlabel="percentile of the true effect")
    figure.axes[0].set_ylabel("coverage, %")
    figure.axes[0].legend(frameon=False)
    figure.savefig(HERE.parent / "figures" / "coverage.png", dpi=90)


def main() -> None:
    """Run the study, and write its table and figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(tempfile.gettempdir()) / "hglm-coverage"
    parser.add_argument("directory", nargs="?", type=Path, default=default)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    records = run(args.directory, args.models)
    table = summarise(records)
    others = pd.read_csv(HERE / "coverage.csv", index_col=table.index.names)
    others = others.drop(args.models, level="model", errors="ignore")
    pd.concat([others, table]).to_csv(HERE / "coverage.csv")
    if set(ONE_WAY) <= set(args.models):
        plot(records)
    print(table["coverage"].unstack("method", sort=False).to_string())


if __name__ == "__main__":
    main()
