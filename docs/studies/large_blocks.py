"""Bias and time of the default fit and of Laplace, where one block has thousands of effects.

python docs/studies/large_blocks.py [--replicates N] [--only NAME ...]
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import fft, signal, special

import hglm

STEPS, SERIES_VARIANCE, SERIES_RHO = 25_000, 3.0, 0.8
GENERATIONS, ANIMALS, SIRES, GENETIC_VARIANCE = 10, 2000, 100, 1.5  # the middle two in a generation
SIDE, MAP_VARIANCE, MAP_RHO, MAP_INTERCEPT = 100, 0.6, 0.23, -2.0
SLOPE = 0.5


def series(rng):
    shocks = rng.normal(size=STEPS) * np.r_[1, np.full(STEPS - 1, np.sqrt(1 - SERIES_RHO**2))]
    v, x = signal.lfilter([1], [1, -SERIES_RHO], shocks), rng.normal(size=STEPS)
    y = rng.binomial(1, special.expit(SLOPE * x + np.sqrt(SERIES_VARIANCE) * v))
    data = pd.DataFrame({"y": y, "x": x, "t": range(STEPS)})
    return hglm.hglm("y ~ x + ar1(t)", data, family="binomial"), SERIES_VARIANCE


def animals(rng):
    """Binary records of a herd, whose breeding values are drawn with its inbreeding."""
    parents, v = [np.full((ANIMALS, 2), np.nan)], [rng.normal(size=ANIMALS)]
    kinship = np.eye(ANIMALS)
    for generation in range(1, GENERATIONS):
        sire, dam = rng.integers(SIRES, size=ANIMALS), rng.integers(SIRES, ANIMALS, ANIMALS)
        own = np.diag(kinship)
        mendelian = np.sqrt(1 - (own[sire] + own[dam]) / 4)
        v.append((v[-1][sire] + v[-1][dam]) / 2 + mendelian * rng.normal(size=ANIMALS))
        halves = (kinship[sire] + kinship[dam]) / 2
        kinship = (halves[:, sire] + halves[:, dam]) / 2 + np.diag(mendelian**2)
        parents.append(np.column_stack([sire, dam]) + (generation - 1) * ANIMALS)
    data = pd.DataFrame(np.vstack(parents), columns=["sire", "dam"]).astype("Int64")
    data = data.assign(animal=data.index, x=rng.normal(size=len(data)))
    eta = SLOPE * data.x + np.sqrt(GENETIC_VARIANCE) * np.concatenate(v)
    data["y"] = rng.binomial(1, special.expit(eta))
    related = {"animal": hglm.pedigree_precision(data, "animal", "sire", "dam")}
    model = hglm.hglm("y ~ x + (1|animal)", data, family="binomial", random_cov=related)
    return model, GENETIC_VARIANCE


def rare_counts(rng):
    """A CAR map of square cells. The sine transform diagonalises its precision."""
    cells, waves = np.arange(SIDE**2).reshape(SIDE, SIDE), np.arange(1, SIDE + 1) / (SIDE + 1)
    precisions = 1 - 2 * MAP_RHO * np.add.outer(*[np.cos(np.pi * waves)] * 2)
    v = fft.dstn(rng.normal(size=cells.shape) / np.sqrt(precisions), type=1, norm="ortho").ravel()
    pairs = (cells[:-1], cells[1:]), (cells[:, :-1], cells[:, 1:])
    edges = np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    x = rng.normal(size=SIDE**2)
    y = rng.poisson(np.exp(MAP_INTERCEPT + SLOPE * x + np.sqrt(MAP_VARIANCE) * v))
    data, near = pd.DataFrame({"y": y, "x": x, "cell": cells.ravel()}), {"cell": hglm.CAR(edges)}
    return hglm.hglm("y ~ x + (1|cell)", data, family="poisson", random_cov=near), MAP_VARIANCE


DESIGNS = {"series": series, "animals": animals, "map": rare_counts}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    args = parser.parse_args()
    print("| Design | True λ | Default | Laplace | Seconds | Times Laplace's | Reported error |")
    for name in args.only:
        rows = []
        for number in range(args.replicates):
            model, truth = DESIGNS[name](np.random.default_rng([len(name), number]))
            row = {}
            for method in ("laplace", "ela"):
                start = time.perf_counter()
                fit = model.fit(method, progress=False)
                assert fit.converged
                assert fit.method == method
                row |= {method: fit.params.iloc[2], f"{method}_time": time.perf_counter() - start}
            rows.append(row | {"error": fit.integration.parameter_error})
        table = pd.DataFrame(rows).eval("ratio = ela_time / laplace_time")
        means = [f"{table[x].mean():.3f} ± {table[x].sem():.3f}" for x in ("ela", "laplace")]
        ratios = f"{table.ratio.median():.1f}, at most {table.ratio.max():.1f}"
        cells = name, truth, *means, f"{table.ela_time.median():.1f}", ratios
        print("|", *(f"{cell} |" for cell in cells), f"{table.error.median():.2f} |", flush=True)


if __name__ == "__main__":
    main()
