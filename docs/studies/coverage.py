"""Coverage of nominal 95% intervals in designs with few groups.

    python docs/studies/coverage.py [DIRECTORY] [--models NAME ...] [--methods NAME ...]

It writes coverage.csv beside this file and figures/coverage.png. Each block of replicates is kept
in DIRECTORY as it ends, so a stopped run resumes where it was, and processes that are given the
same DIRECTORY share the work. Use a new one after a change to the package. Rows of coverage.csv
for other models and methods stay as they are. `--replicates N` is a trial, which only prints,
and so is `--default-draws`, which lets the sampler choose its draws and smooth a costly density.
"""

from __future__ import annotations

import argparse
import fcntl
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import hglm

ROWS, TRIALS, INTERCEPT, VARIANCE, SCALE = 5, 4, 0.5, 0.5, 0.5
MORE_ROWS, SLOPE, THRESHOLDS, ZERO = 12, 0.5, (-1.0, 0.25, 1.5), -1.0
PATIENTS, SHAPE, LONGEST = (10, 31), 1.5, 2.0  # in a centre; of the baseline; of the follow-up
EARLY = 0.4  # the time at which survival is predicted
SECOND_VARIANCE, CORRELATION = 0.25, 0.3  # of slopes or of items; of slopes with intercepts
COVARIANCE = CORRELATION * (VARIANCE * SECOND_VARIANCE) ** 0.5
ITEMS, RARE_SIZES, RARE_INTERCEPT = 6, (4, 150), -3.25  # about 5% of rows are then events
TRUTH = {
    "Intercept": ("intercept", INTERCEPT),
    "x": ("slope", SLOPE),
    "var(Intercept|g)": ("variance", VARIANCE),
    "var(x|g)": ("slope variance", SECOND_VARIANCE),
    "cov(Intercept,x|g)": ("covariance", COVARIANCE),
    "var(Intercept|item)": ("item variance", SECOND_VARIANCE),
    "shape": ("shape", SHAPE),
    "zero[Intercept]": ("zero", ZERO),
    **{f"threshold[{k}|{k + 1}]": (f"threshold {k + 1}", t) for k, t in enumerate(THRESHOLDS)},
}
EFFECTS = {
    "effect": ("g", "Intercept"),
    "slope effect": ("g", "x"),
    "item effect": ("item", "Intercept"),
}
BLOCK, REFITS = 25, 99  # replicates in a file; of a bootstrap
KEYS = ["model", "groups", "unknown", "method"]
HERE = Path(__file__).parent

Sample = tuple[pd.DataFrame, dict[str, np.ndarray]]  # a table, and the effects behind it


@dataclass(frozen=True)
class Design:
    """How to draw a table and fit it, and how often. Every method sees the same tables."""

    formula: str
    simulate: Callable[[Design, int, np.random.Generator], Sample]
    options: dict[str, str]
    replicates: dict[str, int]  # for each method
    groups: tuple[int, ...] = (10,)
    draws: int | None = 1024  # of θ
    reml: bool = False
    truth: dict[str, tuple[str, float]] = field(default_factory=TRUTH.copy)

    @property
    def family(self) -> str:
        return self.options.get("family", "gaussian")

    @property
    def is_gamma(self) -> bool:
        return self.options.get("random_dist") == "gamma"

    def draw_effects(self, groups: int, rng: np.random.Generator) -> np.ndarray:
        if self.is_gamma:
            return np.log(rng.gamma(1 / VARIANCE, VARIANCE, groups))
        return rng.normal(0, np.sqrt(VARIANCE), groups)

    def rank(self, v: np.ndarray) -> np.ndarray:
        """Give the share of all intercept effects that lie below each of these."""
        if self.is_gamma:
            return stats.gamma.cdf(np.exp(v), 1 / VARIANCE, scale=VARIANCE)
        return special.ndtr(v / VARIANCE**0.5)


def one_way(design: Design, groups: int, rng: np.random.Generator) -> Sample:
    g, v = np.repeat(np.arange(groups), ROWS), design.draw_effects(groups, rng)
    if design.family == "poisson":
        y = rng.poisson(np.exp(INTERCEPT + v[g]))
    elif design.family == "gaussian":
        y = rng.normal(INTERCEPT + v[g], np.sqrt(SCALE))
    else:
        y = rng.binomial(TRIALS, special.expit(INTERCEPT + v[g])) / TRIALS
    return pd.DataFrame({"y": y, "g": g, "trials": TRIALS}), {"effect": v}


def with_covariate(design: Design, groups: int, rng: np.random.Generator) -> Sample:
    g, v = np.repeat(np.arange(groups), MORE_ROWS), design.draw_effects(groups, rng)
    x = rng.normal(size=len(g))
    if design.family == "ordinal":
        y = np.digitize(SLOPE * x + v[g] + rng.logistic(size=len(g)), THRESHOLDS)
    else:
        y = rng.poisson(np.exp(INTERCEPT + SLOPE * x + v[g]))
        y *= rng.random(len(g)) > special.expit(ZERO)
    return pd.DataFrame({"y": y, "g": g, "x": x}), {"effect": v}


def survival(design: Design, groups: int, rng: np.random.Generator) -> Sample:
    g = np.repeat(np.arange(groups), rng.integers(*PATIENTS, groups))
    x, v = rng.integers(2, size=len(g)), design.draw_effects(groups, rng)
    times = (rng.exponential(size=len(g)) / np.exp(INTERCEPT + SLOPE * x + v[g])) ** (1 / SHAPE)
    ends = rng.uniform(0, LONGEST, len(g))
    data = pd.DataFrame({"time": np.minimum(times, ends), "y": times < ends, "g": g, "x": x})
    return data, {"effect": v}


def slopes(design: Design, groups: int, rng: np.random.Generator, rows: int) -> Sample:
    g, x = np.repeat(np.arange(groups), rows), rng.normal(size=groups * rows)
    root = np.linalg.cholesky([[VARIANCE, COVARIANCE], [COVARIANCE, SECOND_VARIANCE]])
    v, w = root @ rng.normal(size=(2, groups))
    eta = INTERCEPT + v[g] + (SLOPE + w[g]) * x
    y = rng.poisson(np.exp(eta)) if design.family == "poisson" else rng.normal(eta)
    return pd.DataFrame({"y": y, "g": g, "x": x}), {"effect": v, "slope effect": w}


def crossed(design: Design, groups: int, rng: np.random.Generator) -> Sample:
    g, item = np.divmod(np.arange(groups * ITEMS), ITEMS)
    v, w = design.draw_effects(groups, rng), rng.normal(0, np.sqrt(SECOND_VARIANCE), ITEMS)
    x = rng.normal(size=len(g))
    y = rng.normal(INTERCEPT + SLOPE * x + v[g] + w[item])
    return pd.DataFrame({"y": y, "g": g, "item": item, "x": x}), {"effect": v, "item effect": w}


def rare_events(design: Design, groups: int, rng: np.random.Generator) -> Sample:
    g = np.repeat(np.arange(groups), np.geomspace(*RARE_SIZES, groups).round().astype(int))
    x, v = rng.normal(size=len(g)), design.draw_effects(groups, rng)
    y = rng.binomial(1, special.expit(RARE_INTERCEPT + SLOPE * x + v[g]))
    return pd.DataFrame({"y": y, "g": g, "x": x}), {"effect": v}


USUAL = dict.fromkeys(("h", "wald", "plugin"), 1000)
COMPARED = {"h": 1000, "wald": 1000, "profile": 200, "bootstrap": 50}
LONGER = COMPARED | {"h": 3000, "wald": 3000}  # where 1,000 left some coverage in doubt
GAMMA = {"random_dist": "gamma"}
OneWay = partial(
    Design,
    "y ~ 1 + (1|g)",
    one_way,
    replicates=USUAL | {"c3": 1000, "c2": 1000},
    groups=(5, 10, 20),
    draws=512,
)
WithCovariate = partial(Design, "y ~ x + (1|g)", with_covariate, replicates=USUAL)
Survival = partial(Design, "Surv(time, y) ~ x + (1|g)", survival, replicates=USUAL)
Compared = partial(Design, replicates=COMPARED, draws=512)
DESIGNS = {  # a design's place is part of its seeds, so new ones go last
    "normal-normal": OneWay({}, reml=True),
    "Poisson-gamma": OneWay({"family": "poisson"} | GAMMA),
    "binomial-normal": OneWay({"family": "binomial", "var_weights": "trials"}),
    "ordinal": WithCovariate({"family": "ordinal"}),
    "zero-inflated": WithCovariate({"family": "poisson", "zero_inflation": "~ 1"}),
    # 1,000 replicates left this one's coverage of the variance in doubt.
    "Cox-gamma": Survival({"family": "cox"} | GAMMA, replicates=dict.fromkeys(USUAL, 3000)),
    "Cox-normal": Survival({"family": "cox"}),
    "Weibull-gamma": Survival({"family": "weibull"} | GAMMA),
    "normal-slopes": Compared(
        "y ~ x + (x|g)", partial(slopes, rows=6), {}, replicates=LONGER, groups=(8,), reml=True
    ),
    "Poisson-slopes": Compared(
        "y ~ x + (x|g)", partial(slopes, rows=8), {"family": "poisson"}, replicates=LONGER
    ),
    "crossed": Compared(
        "y ~ x + (1|g) + (1|item)", crossed, {}, replicates=LONGER, groups=(8,), reml=True
    ),
    "rare-events": Compared(
        "y ~ x + (1|g)",
        rare_events,
        {"family": "binomial"},
        groups=(20,),
        truth=TRUTH | {"Intercept": ("intercept", RARE_INTERCEPT)},
    ),
}
ONE_WAY = [name for name, design in DESIGNS.items() if design.simulate is one_way]
METHODS = ("h", "wald", "plugin", "c3", "c2", "profile", "bootstrap")
PLOTTED = ("h", "c3", "wald", "plugin")


def replicate(model: str, groups: int, number: int, methods: list[str]) -> list[dict]:
    """Record whether each interval covers. One that is refused or missing does not."""
    design = DESIGNS[model]
    rng = np.random.default_rng([list(DESIGNS).index(model), groups, number])
    data, effects = design.simulate(design, groups, rng)
    results = hglm.hglm(design.formula, data, **design.options).fit(reml=design.reml)
    truth = {name: design.truth[name] for name in results.params.index if name in design.truth}
    ranks, records = design.rank(effects["effect"]), []
    for method in methods:
        start, is_refused = time.process_time(), False
        options = {"draws": REFITS if method == "bootstrap" else design.draws, "seed": number}
        options = {} if method in ("wald", "profile") else options
        own = {} if method == "profile" else effects  # it would search again for every effect
        covered = {name: np.zeros(len(v), bool) for name, v in own.items()}
        if method != "plugin":
            covered |= {unknown: [False] for unknown, _ in truth.values()}
        try:
            if own:
                covered |= cover_effects(results.ranef(method=method, **options), own)
            if method != "plugin":
                limits = results.conf_int(method=method, **options)
                for name, (unknown, value) in truth.items():
                    covered[unknown] = [limits.loc[name, 0] <= value <= limits.loc[name, 1]]
                if design.simulate is survival:
                    covered |= cover_curves(results, design, effects["effect"][0], method, options)
        except hglm.errors.ModelError:
            is_refused = True
        common = {"model": model, "groups": groups, "replicate": number, "method": method}
        common |= {"refused": is_refused, "seconds": time.process_time() - start}
        for name, hits in covered.items():
            places = ranks if name == "effect" else np.full(len(hits), np.nan)
            records += [
                common | {"unknown": name, "covered": bool(hit), "rank": place}
                for hit, place in zip(hits, places, strict=True)
            ]
    return records


def cover_effects(table: pd.DataFrame, effects: dict[str, np.ndarray]) -> dict:
    covered = {}
    for name, v in effects.items():
        group, term = EFFECTS[name]
        rows = table[(table["group"] == group) & (table["term"] == term)]
        covered[name] = (rows["lower"] <= v) & (v <= rows["upper"])
    return covered


def cover_curves(results, design: Design, effect: float, method: str, options: dict) -> dict:
    """Check the survival of a treated patient: in the first centre, and averaged over centres."""
    hazard, row = np.exp(INTERCEPT + SLOPE) * EARLY**SHAPE, {"x": [1], "g": [0]}
    averaged = (1 + VARIANCE * hazard) ** (-1 / VARIANCE)
    if not design.is_gamma:
        nodes, weights = special.roots_hermitenorm(60)
        averaged = np.average(np.exp(-hazard * np.exp(VARIANCE**0.5 * nodes)), weights=weights)
    truths = {"survival in a centre": np.exp(-hazard * np.exp(effect)), "mean survival": averaged}
    covered = {}
    for marginal, (name, truth) in zip((False, True), truths.items(), strict=True):
        curve = results.predict_survival(row, EARLY, marginal=marginal, method=method, **options)
        covered[name] = (curve["lower"] <= truth) & (truth <= curve["upper"])
    return covered


@contextmanager
def locked(path: Path, *, wait: bool = True) -> Iterator[None]:
    """Keep other processes out until this one is done or dies, or raise BlockingIOError."""
    with path.open("a") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def run_block(stem: Path, model: str, groups: int, numbers: range, methods: list[str]) -> None:
    """Write a file for each method that lacks one. The methods share each fit."""
    missing = [method for method in methods if not stem.with_suffix(f".{method}.csv").exists()]
    if not missing:
        return
    with warnings.catch_warnings(action="ignore"):
        records = pd.DataFrame([r for i in numbers for r in replicate(model, groups, i, missing)])
    for method, own in records.groupby("method"):
        own.to_csv(stem.with_suffix(".partial"), index=False)
        stem.with_suffix(".partial").replace(stem.with_suffix(f".{method}.csv"))


def run(directory: Path, models: list[str], methods: list[str], most: int | None) -> pd.DataFrame:
    """Run the blocks that are not yet in the directory, and read them all."""
    directory.mkdir(parents=True, exist_ok=True)
    blocks = {}
    for model in models:
        counts = {name: n for name, n in DESIGNS[model].replicates.items() if name in methods}
        total = most or max(counts.values(), default=0)
        for groups, start in product(DESIGNS[model].groups, range(0, total, BLOCK)):
            numbers = range(start, min(start + BLOCK, total))
            stem = directory / f"{model}-{groups}-{start}-{numbers.stop}"
            blocks[stem] = model, groups, numbers, [name for name in counts if start < counts[name]]
    for wait in (False, True):  # first pass over the blocks that another process is running
        for stem, block in blocks.items():
            with suppress(BlockingIOError), locked(stem.with_suffix(".lock"), wait=wait):
                run_block(stem, *block)
    paths = [stem.with_suffix(f".{name}.csv") for stem, (*_, own) in blocks.items() for name in own]
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)


def summarise(records: pd.DataFrame) -> pd.DataFrame:
    """Give each coverage in per cent, with its standard error over the replicates."""
    each = records.groupby([*KEYS, "replicate"], sort=False)[["covered", "refused"]].mean()
    cells = each.groupby(KEYS, sort=False)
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
        for method in PLOTTED:
            own = effects[(effects["model"] == model) & (effects["method"] == method)]
            shares = own.groupby(pd.cut(own["rank"], edges), observed=False)["covered"].mean()
            axes.plot(50 * (edges[1:] + edges[:-1]), 100 * shares, marker=".", label=method)
        axes.axhline(95, color="grey", linewidth=0.8)
        axes.set(title=model, xlabel="percentile of the true effect")
    figure.axes[0].set_ylabel("coverage, %")
    figure.axes[0].legend(frameon=False)
    figure.savefig(HERE.parent / "figures" / "coverage.png", dpi=90)


def save(table: pd.DataFrame) -> None:
    """Replace these models' rows for these methods in coverage.csv."""
    with locked(HERE / "coverage.csv"):
        old = pd.read_csv(HERE / "coverage.csv", index_col=KEYS)
        within = ["groups", "unknown"]
        is_stale = old.index.droplevel(within).isin(table.index.droplevel(within))
        rows = pd.concat([old[~is_stale], table])
        places = rows.index.get_level_values("model").map(list(DESIGNS).index)
        rows.iloc[np.argsort(places, kind="stable")].to_csv(HERE / "coverage.csv")


def main() -> None:
    """Run the study, and write its table and figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    default = Path(tempfile.gettempdir()) / "hglm-coverage"
    parser.add_argument("directory", nargs="?", type=Path, default=default)
    parser.add_argument("--models", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--replicates", type=int, help="run only this many, and keep the table")
    parser.add_argument("--default-draws", action="store_true", help="needs its own DIRECTORY")
    args = parser.parse_args()
    if args.default_draws:
        DESIGNS.update({name: replace(design, draws=None) for name, design in DESIGNS.items()})
    if not any(set(args.methods) & set(DESIGNS[model].replicates) for model in args.models):
        parser.error("none of these methods is studied in these models")
    records = run(args.directory, args.models, args.methods, args.replicates)
    table = summarise(records)
    if not (args.replicates or args.default_draws):
        save(table)
        if set(ONE_WAY) <= set(args.models) and set(PLOTTED) <= set(args.methods):
            plot(records)
    print(table["coverage"].unstack("method").to_string(na_rep=""))
    each = records.drop_duplicates(["model", "groups", "method", "replicate"])
    seconds = each.pivot_table("seconds", "model", "method", sort=False)
    print("\nCPU seconds for a replicate, after its fit", seconds.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
